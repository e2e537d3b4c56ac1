#include "core/memory_account.h"
#include "history/chat.h"
#include "inbox/proxy_state.h"
#include "inbox/turn_report.h"
#include "turn/erasing.h"

#include <stdlib.h>

/* How long an answer that no leader has confirmed is kept for the next one. After that, the reply
 * comes from the log when its message is delivered again. */
#define REPORT_KEPT (600 * TB_SECOND)

typedef enum { ASKING, RUNNING, REPORTING, OVER } state_t;

struct tb_proxied_turn {
    tb_link_t link;
    tb_inbox_proxy_t *proxy;
    uint64_t number;
    state_t state;
    tb_ms_t since;     /* When that state began. */
    tb_agent_t *agent; /* NULL once it has been told of the end, or has hung up. */
    tb_agent_t inner;  /* The agent as the turn sees it. */
    bool holds_drain;
    tb_memory_share_t memory;

    tb_pool_t *request_pool; /* Only while it is ASKING. */
    tb_request_t request;

    /* What each leader is told of it. */
    char client[TB_CLIENT_NAME_SIZE], conversation[TB_CONVERSATION_SIZE];
    bool finishes, names_router, has_only_failed_results;
    tb_buf_t reply_to; /* Its own, or the message that a leader has found for it. */
    tb_buf_t report;   /* A JSON object. */

    bool has_new_message, is_known_to_have_no_task;

    /* Its end, which waits here for the leader. */
    tb_pool_t *pool;
    tb_status_t refusal;
    const char *cause;
    tb_event_t last;
};

#define TURN_OF(each) TB_OWNER(each, tb_proxied_turn_t, link)

static void set_state(tb_proxied_turn_t *turn, state_t state) {
    turn->state = state;
    turn->since = tb_host_now(turn->proxy->deps.host);
    tb_host_wake_soon(turn->proxy->deps.host);
}

/* ---- To the leader ---- */

static void send_open(const tb_proxied_turn_t *turn) {
    tb_buf_t *out = tb_proxy_begin_message(turn->proxy, "open_turn", turn->number);
    tb_json_add_cstring(out, "client", turn->client);
    tb_json_add_cstring(out, "conversation", turn->conversation);
    tb_json_add_optional(out, "reply_to", tb_buf_str(&turn->reply_to));
    tb_json_add_flag(out, "finishes", turn->finishes);
    tb_json_add_flag(out, "router", turn->names_router);
    tb_json_add_flag(out, "failed", turn->has_only_failed_results);
    tb_proxy_send_message(turn->proxy);
}

static void send_end(const tb_proxied_turn_t *turn, bool is_sent_again) {
    tb_buf_t *out = tb_proxy_begin_message(turn->proxy, "end_turn", turn->number);
    tb_json_add_flag(out, "waits", turn->state == REPORTING);
    tb_json_add_flag(out, "sent_again", is_sent_again);
    tb_json_add_raw(out, "report", tb_buf_str(&turn->report));
    tb_proxy_send_message(turn->proxy);
}

void tb_proxy_turns_send_all(const tb_inbox_proxy_t *proxy) {
    TB_LIST_EACH (link, &proxy->turns) {
        tb_proxied_turn_t *turn = TURN_OF(link);
        turn->is_known_to_have_no_task = false;
        if (turn->state != OVER)
            send_open(turn);
        if (turn->state == REPORTING)
            send_end(turn, true);
    }
}

/* A pause reaches the replicas at different times, so the leader may not know of it yet. */
static bool replica_refuses_turns(const tb_proxied_turn_t *turn) {
    const tb_inbox_proxy_deps_t *deps = &turn->proxy->deps;
    return deps->transport->own == TB_NO_REPLICA || tb_turns_are_draining(deps->turns) ||
           tb_pauses_obstacle(tb_turns_pauses(deps->turns), tb_str(turn->client));
}

static void send_report(tb_proxied_turn_t *turn) {
    set_state(turn, turn->is_known_to_have_no_task ? OVER : REPORTING);
    tb_memory_set(&turn->memory, turn->report.len + tb_pool_size(turn->pool));
    send_end(turn, false);
}

static void report_refusal(tb_proxied_turn_t *turn, tb_status_t status, const char *cause,
                           bool was_interrupted) {
    turn->refusal = status;
    turn->cause = tb_pool_copy(turn->pool, tb_str(cause)).ptr;
    const tb_turn_error_t error = tb_inbox_refusal_error(status, cause);
    TB_JSON_DOCUMENT (&turn->report) {
        tb_turn_report_put_refusal(&turn->report, &error);
        tb_json_add_flag(&turn->report, "interrupted", was_interrupted);
    }
    send_report(turn);
}

/* ---- What the turn tells ---- */

static tb_status_t on_opening(void *ctx, tb_valid_request_t *request, tb_turn_t *const *opening,
                              void **tag, tb_err_t *err) {
    (void)opening, (void)err;
    request->has_new_message = ((tb_proxied_turn_t *)ctx)->has_new_message;
    *tag = ctx;
    return TB_STATUS_ACCEPTED;
}

static void on_text(void *turn, tb_str_t text) {
    (void)turn, (void)text;
}

static void on_refused(void *turn, tb_status_t status, const char *cause) {
    report_refusal(turn, status, cause, replica_refuses_turns(turn));
}

static void on_rejected(void *turn, const tb_request_t *request, tb_status_t status,
                        const char *cause) {
    (void)request;
    on_refused(turn, status, cause);
}

static tb_event_t copy_last_event(tb_pool_t *pool, tb_event_t event) {
    if (event.type == TB_EVENT_ERROR) {
        event.error.message = tb_pool_copy(pool, event.error.message);
        event.error.notice = tb_pool_copy(pool, event.error.notice);
    } else {
        event.answer.msg = tb_message_copy(pool, &event.answer.msg);
        event.answer.notice = tb_pool_copy(pool, event.answer.notice);
        event.answer.stop_sequence = TB_STR("");
    }
    return event;
}

static void on_ended(void *tag, const tb_turn_result_t *result) {
    tb_proxied_turn_t *turn = tag;
    turn->last = copy_last_event(turn->pool, *result->event);
    TB_JSON_DOCUMENT (&turn->report) {
        tb_turn_report_put_result(&turn->report, result);
        tb_json_add_flag(&turn->report, "interrupted",
                         turn->last.type == TB_EVENT_ERROR && replica_refuses_turns(turn));
    }
    send_report(turn);
}

/* These two pass nothing on of the turn's end, which the observer has kept. */
static void on_inner_refused(tb_agent_t *inner, tb_status_t status, const char *cause) {
    (void)inner, (void)status, (void)cause;
}

static void on_inner_event(tb_agent_t *inner, const tb_event_t *event) {
    tb_agent_t *agent = TB_OWNER(inner, tb_proxied_turn_t, inner)->agent;
    if (!tb_event_is_last(event))
        agent->event(agent, event);
}

/* ---- Its life ---- */

static void drop_request(tb_proxied_turn_t *turn) {
    tb_pool_free(turn->request_pool);
    turn->request_pool = NULL;
}

static void run(tb_proxied_turn_t *turn, tb_str_t messages_model) {
    static const tb_turn_observer_t observer = {.opening = on_opening,
                                                .rejected = on_rejected,
                                                .text = on_text,
                                                .refused = on_refused,
                                                .ended = on_ended};
    if (turn->request.model.len == 0 && !turn->request.finish)
        turn->request.model = messages_model;
    set_state(turn, RUNNING);
    tb_memory_set(&turn->memory, 0);
    tb_turn_open_observed(turn->proxy->deps.turns, &turn->request, &turn->inner, &observer, turn);
    drop_request(turn);
}

/* For a turn that is ASKING. Nothing of it has to be stored. */
static void refuse(tb_proxied_turn_t *turn, tb_status_t status, const char *cause) {
    if (turn->agent)
        tb_turns_report_refusal(turn->proxy->deps.turns,
                                &(tb_refusal_t){tb_str(turn->conversation), .status = status,
                                                .cause = cause, .client = tb_str(turn->client)});
    drop_request(turn);
    report_refusal(turn, status, cause, true);
    set_state(turn, OVER);
}

static void tell_agent(tb_proxied_turn_t *turn) {
    tb_agent_t *agent = turn->agent;
    turn->agent = NULL;
    if (agent && turn->cause) {
        agent->retry_after = turn->inner.retry_after;
        agent->refuse(agent, turn->refusal, turn->cause);
    } else if (agent) {
        agent->event(agent, &turn->last);
    }
    if (turn->holds_drain) {
        turn->holds_drain = false;
        tb_turns_release_drain(turn->proxy->deps.turns);
    }
}

static void forget(tb_proxied_turn_t *turn) {
    drop_request(turn);
    tb_list_remove(&turn->link);
    tb_memory_set(&turn->memory, 0);
    tb_buf_free(&turn->reply_to);
    tb_buf_free(&turn->report);
    tb_pool_free(turn->pool);
    free(turn);
}

/* As before a single controller has read its inbox, only a turn that names a message is refused. */
static void stop_asking(tb_proxied_turn_t *turn) {
    if (turn->reply_to.len == 0)
        run(turn, TB_STR(""));
    else
        refuse(turn, TB_STATUS_UNAVAILABLE,
               "the replica that runs the inbox cannot be reached; try again");
}

static void stop_holding_back(tb_proxied_turn_t *turn) {
    tb_host_t *host = turn->proxy->deps.host;
    tell_agent(turn);
    if (turn->last.type != TB_EVENT_COMPLETE || tb_host_now(host) >= turn->since + REPORT_KEPT)
        turn->state = OVER;
    else
        tb_host_wake_by(host, turn->since + REPORT_KEPT);
}

void tb_proxy_turns_tick(tb_inbox_proxy_t *proxy) {
    TB_LIST_EACH (link, &proxy->turns) {
        tb_proxied_turn_t *turn = TURN_OF(link);
        if (turn->state == ASKING && !tb_proxy_may_wait(proxy, turn->since))
            stop_asking(turn);
        if (turn->state == REPORTING && !tb_proxy_may_wait(proxy, turn->since))
            stop_holding_back(turn);
        if (turn->state == OVER) {
            tell_agent(turn);
            forget(turn);
        }
    }
}

/* ---- From the leader ---- */

static void on_accepted(tb_proxied_turn_t *turn, const tb_json_t *json) {
    const tb_str_t message = tb_json_get_string(json, "message");
    turn->is_known_to_have_no_task = message.len == 0;
    if (turn->reply_to.len == 0)
        tb_buf_add(&turn->reply_to, message);
    if (turn->state != ASKING)
        return;
    turn->has_new_message = tb_json_get_bool(json, "new_message");
    run(turn, tb_json_get_string(json, "model"));
}

static tb_turn_error_t error_of_cancelled(const tb_proxied_turn_t *turn) {
    if (tb_turns_are_erasing(turn->proxy->deps.turns, turn->conversation))
        return tb_erased_error();
    return tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER, TB_CANCELLED_TEXT);
}

static void receive(tb_proxied_turn_t *turn, const tb_json_t *json) {
    const bool cancels = tb_replica_message_is(json, "cancel_turn");
    if (tb_replica_message_is(json, "accept_turn")) {
        on_accepted(turn, json);
    } else if (cancels && turn->state == ASKING) {
        refuse(turn, TB_STATUS_UNKNOWN, TB_CANCELLED_TASK_ADVICE);
    } else if (cancels && turn->inner.turn) {
        tb_turn_cancel(turn->inner.turn);
    } else if (cancels && turn->state == REPORTING) {
        /* The agent must not act on the answer of a task that is cancelled. */
        turn->last = (tb_event_t){TB_EVENT_ERROR, .error = error_of_cancelled(turn)};
    } else if (tb_replica_message_is(json, "done") && turn->state == REPORTING) {
        set_state(turn, OVER);
        tell_agent(turn);
    }
}

void tb_proxy_turns_receive(tb_inbox_proxy_t *proxy, const tb_json_t *json) {
    TB_LIST_EACH (link, &proxy->turns)
        if (TURN_OF(link)->number == tb_replica_message_number(json))
            receive(TURN_OF(link), json);
}

/* ---- For the front end ---- */

/* A turn that names no message works on the one that is delivered in its conversation. */
static bool may_have_task(const tb_conf_t *conf, const tb_request_t *request) {
    if (request->reply_to.len > 0)
        return conf->channel_count > 0;
    const tb_str_t name = request->conversation;
    if (name.len > 0 && !tb_str_is(name, TB_DEFAULT_CONVERSATION) && !tb_chat_may_have_name(name))
        return false;
    for (size_t i = 0; i < conf->channel_count; i++)
        if (tb_str_is(tb_client_or_default(request->client),
                      tb_channel_client(&tb_conf_channels(conf)[i])))
            return true;
    return false;
}

static bool has_only_failed_results(const tb_request_t *request) {
    for (size_t i = 0; i < request->message_count; i++)
        if (!request->messages[i].is_error)
            return false;
    return request->message_count > 0;
}

void tb_inbox_proxy_open_turn(tb_inbox_proxy_t *proxy, tb_pool_t *pool, const tb_request_t *request,
                              tb_agent_t *agent, tb_proxied_turn_t **proxied) {
    const tb_inbox_proxy_deps_t *deps = &proxy->deps;
    if (!deps->transport || !may_have_task(tb_host_conf(deps->host), request) ||
        tb_turns_are_draining(deps->turns)) {
        tb_turn_open(deps->turns, request, agent);
        return;
    }
    tb_proxied_turn_t *turn = *proxied = tb_alloc(sizeof *turn);
    *turn = (tb_proxied_turn_t){
        .proxy = proxy,
        .number = ++proxy->last_number,
        .agent = agent,
        .inner = {.refuse = on_inner_refused, .event = on_inner_event, .origin = agent->origin},
        .holds_drain = true,
        .memory.use = TB_MEMORY_REQUESTS,
        .request_pool = tb_pool_hold(pool),
        .request = *request,
        .finishes = request->finish,
        .names_router = tb_str_is(request->agent, TB_ROUTER_AGENT),
        .has_only_failed_results = has_only_failed_results(request),
        .pool = tb_pool_new()};
    tb_str_copy(turn->client, sizeof turn->client, tb_client_or_default(request->client));
    tb_request_conversation(request, turn->conversation);
    /* No message has a longer id, so the rest changes nothing. */
    const size_t len = request->reply_to.len;
    tb_buf_add(&turn->reply_to,
               (tb_str_t){request->reply_to.ptr, len < sizeof(tb_id_t) ? len : sizeof(tb_id_t)});
    tb_memory_set_client(&turn->memory, tb_str(turn->client));
    tb_memory_set(&turn->memory, tb_pool_size(pool));
    tb_list_append(&proxy->turns, &turn->link);
    tb_turns_hold_drain(deps->turns);
    set_state(turn, ASKING);
    send_open(turn);
}

void tb_proxied_turn_hang_up(tb_proxied_turn_t *turn) {
    if (!turn)
        return;
    turn->agent = NULL;
    if (turn->state == ASKING)
        refuse(turn, TB_STATUS_UNAVAILABLE, "");
    else
        tb_turn_hang_up(&turn->inner);
}

bool tb_inbox_proxy_has_turns(const tb_inbox_proxy_t *proxy) {
    TB_LIST_EACH (link, &proxy->turns)
        if (TURN_OF(link)->holds_drain)
            return true;
    return false;
}

void tb_proxy_turns_free(tb_inbox_proxy_t *proxy) {
    TB_LIST_EACH (link, &proxy->turns)
        forget(TURN_OF(link));
}
