/* Slack, and what its parts share: slack.c calls the API, posts and reacts, slack_socket.c keeps
 * the sockets and acknowledges, and slack_event.c picks out the messages for us. A chat is a
 * channel's id, followed by a colon and the thread's `ts` unless it is a direct message outside any
 * thread. */
#pragma once

#include "channel/platform.h"
#include "channel/rest.h"

#define TB_SLACK_ID_SIZE 64

extern const tb_chat_platform_t tb_slack;

/* slack.c */
/* `call` has no method, and for a token either of the bot's two. */
void tb_slack_call(tb_rest_call_t call);

typedef enum {
    TB_SLACK_OK,
    TB_SLACK_LATER,
    TB_SLACK_UNSURE, /* It names no error of Slack's, and so may be a proxy's or a CDN's. */
    TB_SLACK_NEVER,
    TB_SLACK_GAVE_UP,
} tb_slack_outcome_t;

/* Gives up if Slack refused the token that is in the file `key`. */
tb_slack_outcome_t tb_slack_outcome(const tb_rest_reply_t *reply, const char *key, tb_err_t *cause);

/* slack_socket.c */
void tb_slack_sockets_start(const tb_bot_t *bot);
void tb_slack_sockets_stop(void);
void tb_slack_acked(tb_message_ref_t ref);

/* slack_event.c */
/* True if it is a person's message for the bot. `post` borrows from `event` and `pool`. */
bool tb_slack_read_event(tb_pool_t *pool, const tb_json_t *event, const char *bot_id,
                         tb_post_in_t *post);
