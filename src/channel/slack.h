/* The Slack driver. slack.c calls the Web API and posts replies, and slack_reactions.c shows that
 * the agent is working. slack_socket.c keeps the Socket Mode connections and acknowledges events.
 * slack_event.c selects the messages that are addressed to the bot, slack_content.c reads what they
 * hold, and slack_quotes.c finds the post that they answer. slack_markdown.c makes a reply safe to
 * format.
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
    TB_SLACK_RETRY,     /* The call had no effect, and may work later. */
    TB_SLACK_UNCERTAIN, /* It may work later, but it may also have taken effect. */
    /* The reply names no Slack error, so it may come from a proxy or a CDN. */
    TB_SLACK_UNKNOWN_ERROR,
    TB_SLACK_REJECTED,
    TB_SLACK_TOKEN_REFUSED,
} tb_slack_outcome_t;

/* Classifies a reply. If Slack refused the token, calls tb_channel_give_up with a text that
 * names the file `token_file`. */
tb_slack_outcome_t tb_slack_outcome(const tb_rest_reply_t *reply, const char *token_file,
                                    tb_err_t *cause);
bool tb_slack_is_error(const tb_rest_reply_t *reply, const char *error);
tb_ms_t tb_slack_retry_after(const tb_rest_reply_t *reply); /* An hour at most. */
/* Returns the channel's id, and reduces `chat` to the thread's `ts`, which may be empty. */
tb_str_t tb_slack_take_channel(tb_str_t *chat);

/* slack_reactions.c */
void tb_slack_reactions_start(const tb_bot_t *bot);
void tb_slack_reactions_stop(void);
void tb_slack_show_work(tb_message_ref_t ref, bool is_working);

/* slack_quotes.c */
void tb_slack_remember_post(tb_str_t channel, tb_str_t ts, tb_str_t text);
/* An excerpt of the bot's post, if the message is the first in a thread under it. Else empty. */
tb_str_t tb_slack_quote_for(tb_message_ref_t ref);
void tb_slack_forget_posts(void);

/* slack_socket.c */
void tb_slack_sockets_start(const tb_bot_t *bot);
void tb_slack_sockets_stop(void);
void tb_slack_acked(tb_message_ref_t ref);

/* slack_markdown.c */
/* Adds `text` to `out` with its mentions disarmed. Returns false, and adds nothing, if the text is
 * safe only as plain text. */
bool tb_slack_markdown(tb_str_t text, tb_buf_t *out);

/* slack_content.c */
/* Reads a whole file object. The result borrows from `file`. */
tb_attachment_t tb_slack_read_file(const tb_json_t *file);
/* Sets the text and the attachments of `message`, which borrows from `event` and `pool`. Its `ref`
 * must be set. */
void tb_slack_read_content(tb_pool_t *pool, const tb_json_t *event, const char *mention,
                           tb_platform_message_t *message);

/* slack_event.c */
/* True if `event` is a person's message to the bot. `message` borrows from `event` and `pool`. */
bool tb_slack_read_event(tb_pool_t *pool, const tb_json_t *event, const char *bot_id,
                         tb_platform_message_t *message);
