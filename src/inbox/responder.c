#include "inbox/responder.h"

#include "history/retry.h"

#include <stdlib.h>

#define ROOM_WAIT (TB_SECOND / 2) /* Less than TB_RETRY_GRACE, so the task stays alive. */

typedef enum {
    NOTHING,
    ASK,
    FINISH, /* The model has called a tool that nobody will run, so the task has to be ended. */
} next_step_t;

struct tb_responder {
    tb_host_t *host;
    tb_turns_t *turns;
    const char *channel;
    tb_subscriber_t subscriber;
    tb_agent_t agent;
    tb_inbox_message_t *message;
    next_step_t last_step, next_step;
    tb_ms_t next_step_at;
    tb_retries_t retries;
};

static void plan(tb_responder_t *responder, next_step_t step, tb_ms_t wait) {
    responder->next_step = step;
    responder->next_step_at = tb_host_deadline_in(responder->host, wait);
}

static void plan_retry(tb_responder_t *responder, const tb_turn_error_t *error) {
    const tb_ms_t wait = tb_retries_next(&responder->retries, error);
    if (wait != TB_NO_RETRY)
        plan(responder, ASK, wait);
}

static void on_event(tb_agent_t *agent, const tb_event_t *event) {
    tb_responder_t *responder = TB_OWNER(agent, tb_responder_t, agent);
    if (event->type == TB_EVENT_COMPLETE && event->answer.stop == TB_TOOL_USE)
        plan(responder, FINISH, 0);
    else if (event->type == TB_EVENT_ERROR)
        plan_retry(responder, &event->error);
}

/* Unless the turn only has to wait for others, the inbox fails the task, and so the chat is told.
 */
static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    tb_responder_t *responder = TB_OWNER(agent, tb_responder_t, agent);
    if (status == TB_STATUS_PAUSED)
        return; /* The inbox has taken the message back. */
    if (agent->retry_after > 0) {
        plan(responder, responder->last_step, ROOM_WAIT);
        return;
    }
    tb_host_warn(responder->host, "chat messages that cannot be answered",
                 "channel \"%s\": a message cannot be answered: %s", responder->channel, cause);
}

static void on_deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    tb_responder_t *responder = TB_OWNER(subscriber, tb_responder_t, subscriber);
    responder->message = message;
    responder->retries = (tb_retries_t){0};
    plan(responder, ASK, 0);
}

void tb_responder_tick(tb_responder_t *responder) {
    tb_inbox_message_t *message = responder->message;
    /* The inbox may have taken the message back during a wait. */
    if (responder->next_step == NOTHING ||
        tb_inbox_message_recipient(message) != &responder->subscriber)
        return;
    if (tb_host_now(responder->host) < responder->next_step_at) {
        tb_host_wake_by(responder->host, responder->next_step_at);
        return;
    }
    tb_request_t request = {.conversation = tb_str(message->own_conversation),
                            .client = tb_inbox_message_client(message),
                            .reply_to = tb_str(message->id.hex),
                            .finish = responder->next_step == FINISH};
    if (responder->next_step == ASK) {
        request.request_id = request.reply_to;
        request.messages = &message->msg;
        request.message_count = 1;
        request.has_tools = true; /* An empty list, in place of any that an agent left behind. */
    }
    responder->last_step = responder->next_step;
    responder->next_step = NOTHING;
    tb_turn_open(responder->turns, &request, &responder->agent);
}

tb_responder_t *tb_responder_new(tb_host_t *host, tb_turns_t *turns, const char *channel) {
    tb_responder_t *responder = tb_alloc(sizeof *responder);
    *responder = (tb_responder_t){
        .host = host,
        .turns = turns,
        .channel = channel,
        .subscriber = {.deliver = on_deliver, .keeps_chats_apart = true, .retries = true},
        .agent = {.refuse = on_refused, .event = on_event}};
    return responder;
}

void tb_responder_free(tb_responder_t *responder) {
    free(responder);
}

tb_subscriber_t *tb_responder_subscriber(tb_responder_t *responder) {
    return &responder->subscriber;
}

bool tb_responder_has_open_turn(const tb_responder_t *responder) {
    return responder->agent.turn != NULL;
}
