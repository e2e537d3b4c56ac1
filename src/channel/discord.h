/* Discord, and what its parts share: discord.c calls the API, posts and types, discord_gateway.c
 * keeps the session, and discord_chats.c picks out the messages for us and catches up on missed
 * ones. */
#pragma once

#include "channel/platform.h"
#include "channel/rest.h"

#define TB_SNOWFLAKE_SIZE 21

extern const tb_chat_platform_t tb_discord;

/* discord.c */
/* `call` needs no token or header. Its reply must be shown to tb_discord_is_refused. */
void tb_discord_call(tb_rest_call_t call);
/* Notes a global rate limit. True, having given up, if the token was refused. */
bool tb_discord_is_refused(const tb_rest_reply_t *reply);
/* False for a failure that may be a proxy's or a CDN's, since it lacks Discord's error object. */
bool tb_discord_is_own_error(const tb_rest_reply_t *reply);
tb_ms_t tb_discord_global_wait(void);
bool tb_discord_is_id(tb_str_t text); /* And so safe in a path. */

/* discord_gateway.c */
void tb_discord_gateway_start(const tb_bot_t *bot);
void tb_discord_gateway_stop(void);

/* discord_chats.c */
void tb_discord_chats_start(void);
void tb_discord_chats_stop(void);
void tb_discord_ready(tb_str_t bot_id); /* A new session, which replays nothing. */
void tb_discord_message(const tb_json_t *message);
bool tb_discord_is_direct(tb_str_t chat); /* False if that is not known. */
