/* The Slack driver. slack.c calls the Web API, posts replies and adds reactions. slack_socket.c
 * keeps the Socket Mode connections and acknowledges events. slack_event.c selects the messages
 * that are addressed to the bot, and slack_content.c reads what they hold. slack_markdown.c makes a
 * reply safe to format.
 *
 * A chat is named "CHANNEL:THREAD_TS", or only "CHANNEL" for direct messages outside a thread. */
#pragma once

#include "channel/platform.h"
#include "channel/rest.h"

#define TB_SLACK_ID_SIZE 64

extern const tb_platform_driver_t tb_slack;

/* slack.c */
/* Sets the method and the Authorization scheme. The caller sets `token` to the bot token or the
 * app token. */
void tb_slack_call(tb_rest_call_t call);

typedef enum {
    TB_SLACK_OK,
    TB_SLACK_RETRY,
    /* The reply names no Slack error, so it may come from a proxy or a CDN. */
    TB_SLACK_UNKNOWN_ERROR,
    TB_SLACK_REJECTED,
    TB_SLACK_TOKEN_REFUSED,
} tb_slack_outcome_t;

/* Classifies a reply. If Slack refused the token, calls tb_channel_give_up with a text that
 * names the file `token_file`. */
tb_slack_outcome_t tb_slack_outcome(const tb_rest_reply_t *reply, const char *token_file,
                                    tb_err_t *cause);

/* slack_socket.c */
void tb_slack_sockets_start(const tb_bot_t *bot);
void tb_slack_sockets_stop(void);
void tb_slack_acked(tb_message_ref_t ref);

/* slack_markdown.c */
/* Adds `text` to `out` with its mentions disarmed. Returns false, and adds nothing, if the text is
 * safe only as plain text. */
bool tb_slack_markdown(tb_str_t text, tb_buf_t *out);

/* slack_content.c */
/* Sets the text and the attachments of `message`, which borrows from `event` and `pool`. */
void tb_slack_read_content(tb_pool_t *pool, const tb_json_t *event, const char *mention,
                           tb_platform_message_t *message);

/* slack_event.c */
/* True if `event` is a person's message to the bot. `message` borrows from `event` and `pool`. */
bool tb_slack_read_event(tb_pool_t *pool, const tb_json_t *event, const char *bot_id,
                         tb_platform_message_t *message);
