/* The Discord driver. discord.c calls the HTTP API, posts replies and shows the typing
 * indicator. discord_gateway.c keeps the WebSocket session. discord_chats.c selects the messages
 * that are addressed to the bot, and fetches the messages that the bot missed.
 * discord_content.c reads what a message holds. */
#pragma once

#include "channel/platform.h"
#include "channel/rest.h"

#define TB_SNOWFLAKE_SIZE 21

extern const tb_platform_driver_t tb_discord;

/* discord.c */
/* Adds the token and the User-Agent header. The callback must pass the reply to
 * tb_discord_is_token_refused. */
void tb_discord_call(tb_rest_call_t call);
/* If Discord refused the token, calls tb_channel_give_up and returns true. Also records a global
 * rate limit that the reply announces. */
bool tb_discord_is_token_refused(const tb_rest_reply_t *reply);
/* True if the reply has Discord's error object. Any other failure may come from a proxy or a
 * CDN. */
bool tb_discord_is_api_error(const tb_rest_reply_t *reply);
tb_ms_t tb_discord_global_wait(void);
/* Call this when the gateway reports a post of the bot. */
void tb_discord_on_own_post(tb_str_t nonce);
/* An id has only digits, so it is safe in a URL path. */
bool tb_discord_is_id(tb_str_t text);

/* discord_gateway.c */
void tb_discord_gateway_start(const tb_bot_t *bot);
void tb_discord_gateway_stop(void);

/* discord_content.c */
/* Sets the text and the attachments of `message`, which borrows from `json` and `pool`. */
void tb_discord_read_content(tb_pool_t *pool, const tb_json_t *json, const char *bot_id,
                             tb_platform_message_t *message);

/* discord_chats.c */
void tb_discord_chats_start(void);
void tb_discord_chats_stop(void);
/* Call this when a new session starts. Discord replays no events to a new session, so every chat
 * must catch up. */
void tb_discord_on_new_session(tb_str_t bot_id);
void tb_discord_on_message(const tb_json_t *message);
/* Also false if the kind of the chat is not known. */
bool tb_discord_is_direct(tb_str_t chat);
