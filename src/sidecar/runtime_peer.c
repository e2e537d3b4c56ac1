#include "sidecar/runtime_peer.h"

#include "core/redact.h"
#include "history/pdf.h"
#include "history/tool_name.h"
#include "mcp/protocol.h"
#include "sidecar/batch.h"
#include "sidecar/mcp_link.h"
#include "sidecar/params.h"
#include "sidecar/progress.h"
#include "sidecar/sender.h"
#include "turn/tools.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define AGENT_STOPPED_TEXT "Not run: the agent stopped before it came to this call."

typedef struct {
    tb_link_t link;
    tb_peer_t *peer;
    bool retries, takes_documents;
    bool knows_cancel, keeps_order, is_busy; /* As it said when it registered. */
    tb_hash_t id_hash;                       /* Of its subscription_id. */
} runtime_t;

static tb_list_t runtimes = {{&runtimes.ends, &runtimes.ends}};
/* The latest cancel came while no runtime was connected, as just after a restart. */
static bool has_missed_cancel;

static struct {
    tb_peer_t *peer; /* The runtime that is served, or NULL. */
    tb_subscriber_t subscriber;
    tb_agent_t agent;
    tb_buf_t before_call_id; /* Of the runtime's latest `before_call` request. */

    /* The runtime's `turn` request that is in progress. */
    tb_pool_t *pool;
    tb_str_t id;
    tb_request_t request;
    /* The hash of the request_id. The ids of later rounds are derived from this hash. */
    tb_hash_t request_hash;
    uint32_t round;
    const tb_record_t *tools;
    tb_str_t notice;  /* The latest that any of its rounds has had. */
    tb_usage_t usage; /* The sum of its rounds. */
    bool wants_usage;
    bool is_replay, hides_call;
    tb_timer_t *next_round;

    tb_hash_t messages_hash; /* The hash of the latest messages that any runtime sent. */
    /* The progress of those messages. Set once the model has answered them with only remote
     * calls, and cleared by the reply to the runtime. */
    tb_progress_t request_progress;
    tb_id_t delivered_id; /* The id of the latest message from a person. */
    tb_progress_t delivered_progress;
} served;

static const tb_conf_t *conf(void) {
    return tb_engine_conf(served.peer->engine);
}

static bool uses_remote_tools(void) {
    return conf()->sidecar.has_mcp && !tb_str_is(served.request.agent, "router");
}

/* True if a call of `name` must be hidden from the runtime. An unknown tool counts as remote,
 * because it may be an MCP tool that the allowlist excludes or that the router saw in the
 * history. */
static bool is_remote(tb_str_t name) {
    if (uses_remote_tools())
        return !tb_tools_has_agent_tool(served.tools, name);
    for (size_t i = 0; i < served.request.tool_count; i++)
        if (tb_str_eq(served.request.tools[i].name, name))
            return false;
    return conf()->sidecar.has_mcp;
}

static void end_request(void) {
    tb_mcp_link_refresh(NULL);
    tb_timer_clear(served.next_round);
    tb_record_replace(&served.tools, NULL);
    tb_pool_free(served.pool);
    served.pool = NULL;
    served.subscriber.is_busy = false;
    tb_frames_pause(served.peer->frames, false);
    tb_batch_stop_awaiting();
}

/* ---- Rounds ---- */

static void run_round(void *unused) {
    (void)unused;
    /* After a cancel, a `finish` turn may repeat a stored one, and would then log nothing. */
    if (tb_batch_await(run_round, !served.request.finish))
        return;
    if (uses_remote_tools() && tb_mcp_link_is_outdated()) {
        tb_mcp_link_refresh(run_round);
        tb_batch_stop_awaiting();
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    tb_request_t request = served.request;
    if (uses_remote_tools())
        request.remote_tools = tb_mcp_link_tools(&request.remote_tool_count);
    tb_batch_merge(pool, &request);
    static const tb_span_origin_t origin = {.front_end = "socket"};
    served.agent.origin = &origin;
    tb_turn_open(tb_engine_turns(served.peer->engine), &request, &served.agent);
    tb_pool_free(pool);
}

/* For a request whose answer has had a call. Forcing one in each round would never end. */
static void stop_forcing_call(tb_options_t *options) {
    if (!tb_options_force_call(options))
        return;
    options->tool_choice = TB_CHOICE_UNSET;
    options->tool_name = TB_STR("");
}

static void start_next_round(bool must_stop) {
    const bool has_id = served.request.request_id.len > 0;
    served.round++;
    served.request_progress.is_stored = true;
    served.request = (tb_request_t){.agent = served.request.agent,
                                    .reply_to = served.request.reply_to,
                                    .finish = must_stop,
                                    .options = served.request.options};
    stop_forcing_call(&served.request.options);
    if (has_id)
        served.request.request_id =
            tb_pool_printf(served.pool, "%s-%" PRIu32, served.request_hash.hex, served.round);
    tb_timer_set(served.next_round, 0);
}

static void reply(const tb_answer_t *answer, const tb_tool_call_t *calls, size_t call_count,
                  bool must_ask) {
    served.request_progress = (tb_progress_t){0};
    tb_buf_t out = tb_jsonrpc_result(served.id);
    const bool has_lost_calls = answer->stop == TB_TOOL_USE && call_count == 0;
    tb_json_add_cstring(&out, "stop_reason",
                        tb_stop_names[has_lost_calls ? TB_END_TURN : answer->stop]);
    tb_blocks_put(&out, answer->msg.blocks, answer->msg.block_count);
    tb_calls_put(&out, calls, call_count);
    tb_json_add_flag(&out, "ask_before_calls", must_ask);
    tb_json_add_optional(&out, "notice", served.notice);
    tb_json_add_flag(&out, "replayed", served.is_replay && served.request.reply_to.len > 0);
    if (served.wants_usage)
        tb_usage_put(&out, served.usage);
    tb_jsonrpc_send(served.peer->frames, &out);
    end_request();
}

static void count_calls(tb_progress_t *progress, size_t count) {
    progress->tool_calls += count;
    if (count > 0)
        progress->results_are_stored = false;
}

static void handle_answer(const tb_answer_t *answer) {
    const tb_message_t *msg = &answer->msg;
    tb_usage_add(&served.usage, answer->usage);
    if (answer->notice.len > 0)
        served.notice = tb_pool_copy(served.pool, answer->notice);
    tb_tool_call_t *own = TB_NEW(served.pool, tb_tool_call_t, msg->call_count);
    size_t own_count = 0;
    for (size_t i = 0; i < msg->call_count; i++)
        if (!is_remote(msg->calls[i].name))
            own[own_count++] = msg->calls[i];
    const bool calls_remote =
        uses_remote_tools() && answer->stop == TB_TOOL_USE && own_count < msg->call_count;
    const bool must_stop = own_count == 0 && served.round >= conf()->sidecar.max_rounds;
    if (calls_remote && must_stop)
        tb_log(TB_WARN,
               "the model has called MCP tools for %" PRIu32
               " rounds, and is stopped; raise sidecar.max_rounds",
               served.round);
    /* No remote calls start for a replayed answer, since they may have run already. None start
     * during a drain either, since they would hold up the stop. */
    const bool starts_batch =
        calls_remote && !served.is_replay && !tb_engine_is_draining(served.peer->engine);
    const size_t remote_count = starts_batch && !must_stop ? msg->call_count - own_count : 0;
    count_calls(&served.request_progress, remote_count);
    if (answer->stop == TB_TOOL_USE && !served.is_replay)
        count_calls(&served.delivered_progress, remote_count + own_count);
    const bool keeps_order = ((const runtime_t *)served.peer->state)->keeps_order;
    if (starts_batch)
        tb_batch_start(tb_engine_turns(served.peer->engine), msg, served.tools,
                       conf()->sidecar.mcp_timeout,
                       must_stop ? "Not run: the limit on rounds of tool calls was reached." : NULL,
                       keeps_order);
    if (calls_remote && own_count == 0)
        start_next_round(must_stop || served.request.finish);
    else
        reply(answer, own, own_count, starts_batch && keeps_order);
}

/* Removes the names of remote tools from an error, since clients must not learn them. A
 * provider's error names a tool in the form that was sent to the provider, so both forms are
 * removed. */
static tb_str_t conceal_remote_tools(tb_pool_t *pool, tb_str_t text) {
    static const tb_name_rules_t strictest = {.max = 64, .starts_with_letter = true};
    for (size_t i = 0; served.tools && i < served.tools->tools.count; i++) {
        const tb_tool_t *tool = &served.tools->tools.items[i];
        if (!tool->is_remote)
            continue;
        const tb_str_t as_sent = tb_tool_name_legalize(pool, tool->name, strictest);
        text = tb_conceal(pool, text, as_sent, "[tool]");
        text = tb_conceal(pool, text, tool->name, "[tool]");
    }
    return text;
}

static tb_turn_error_t without_tool_names(tb_pool_t *pool, const tb_turn_error_t *error) {
    tb_turn_error_t shown = *error;
    shown.message = conceal_remote_tools(pool, error->message);
    return shown;
}

tb_str_t tb_runtime_peer_error_for_sender(tb_pool_t *pool, const tb_inbox_message_t *message,
                                          const tb_turn_error_t *error) {
    if (strcmp(message->id.hex, served.delivered_id.hex) != 0)
        return error->message;
    const tb_turn_error_t shown = without_tool_names(pool, error);
    return tb_progress_for_sender(pool, &served.delivered_progress, &shown);
}

tb_str_t tb_runtime_peer_error_for_watcher(tb_pool_t *pool, const tb_turn_error_t *error) {
    return conceal_remote_tools(pool, error->message);
}

/* False for a turn whose message was delivered before the daemon restarted. */
static bool has_given_up_message(void) {
    return served.delivered_id.hex[0] &&
           !tb_inbox_waits_for(tb_engine_inbox(served.peer->engine), &served.subscriber);
}

static void handle_error(const tb_turn_error_t *error) {
    const tb_turn_error_t shown = without_tool_names(served.pool, error);
    tb_buf_t out =
        tb_jsonrpc_error(served.id, error->code,
                         tb_progress_for_runtime(served.pool, &served.request_progress, &shown));
    TB_JSON_IN_OBJECT (&out, "data") {
        tb_json_add_cstring(&out, "kind", tb_error_kind_names[error->kind]);
        tb_json_add_uint(&out, "retry_after_ms", error->retry_after_ms);
        tb_json_add_flag(&out, "final", served.subscriber.retries && has_given_up_message());
        tb_json_add_flag(&out, "is_worth_retrying", error->is_worth_retrying);
        tb_json_add_optional(&out, "notice", error->notice);
    }
    tb_jsonrpc_send(served.peer->frames, &out);
    end_request();
}

/* ---- Callbacks from the engine ---- */

static void on_began(tb_agent_t *agent, const tb_record_t *tools, bool is_replay) {
    (void)agent;
    tb_record_replace(&served.tools, tools);
    served.is_replay = is_replay;
    served.delivered_progress.is_stored = true;
    if (is_replay)
        return;
    served.request_progress.results_are_stored = true;
    served.delivered_progress.results_are_stored = true;
    tb_batch_forget();
}

static void on_event(tb_agent_t *agent, const tb_event_t *event) {
    (void)agent;
    if (event->type == TB_EVENT_CALL_START)
        served.hides_call = is_remote(event->call.name);
    if (event->type == TB_EVENT_COMPLETE)
        handle_answer(&event->answer);
    else if (event->type == TB_EVENT_ERROR)
        handle_error(&event->error);
    else if (event->type == TB_EVENT_TEXT || event->type == TB_EVENT_REASONING ||
             !served.hides_call)
        tb_peer_output(served.peer, event);
}

static void refuse(tb_status_t status, const char *cause) {
    const int32_t code = status == TB_STATUS_INVALID || status == TB_STATUS_OVER_LIMIT
                             ? TB_JSONRPC_BAD_PARAMS
                         : status == TB_STATUS_UNAVAILABLE ? 503
                                                           : TB_JSONRPC_INTERNAL;
    tb_jsonrpc_refuse(served.peer->frames, served.id, code, cause);
    end_request();
}

static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    (void)agent;
    refuse(status, tb_progress_for_refusal(served.pool, &served.request_progress, cause).ptr);
}

static void deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    (void)subscriber;
    served.request_progress = served.delivered_progress = (tb_progress_t){0};
    served.delivered_id = message->id;
    tb_buf_t out = tb_jsonrpc_call(TB_STR(""), "human_message");
    tb_pool_t *pool = tb_pool_new();
    tb_message_t msg = message->msg;
    if (!((const runtime_t *)served.peer->state)->takes_documents)
        tb_pdf_leave_out(pool, &msg, TB_PDF_AGENT_NOTE);
    tb_blocks_put(&out, msg.blocks, msg.block_count);
    tb_pool_free(pool);
    if (message->own_conversation[0]) /* Only a chat's message can be delivered again. */
        tb_json_add_cstring(&out, "id", message->id.hex);
    tb_jsonrpc_send(served.peer->frames, &out);
}

/* ---- Cancelling ---- */

/* A request that has a turn open is ended by the engine. */
static void fail_request_between_turns(void) {
    const tb_turn_error_t error =
        tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER, TB_CANCELLED_TEXT);
    if (served.pool && !served.agent.turn && !served.request.finish)
        handle_error(&error);
}

static void cancel_remote_calls(void) {
    tb_mcp_link_cancel_calls();
    tb_batch_skip_waiting(TB_MCP_CANCELLED_UNSENT);
}

/* For a chat's message. The notification names none, so it is sent only for the latest one. */
static void on_message_cancelled(tb_subscriber_t *subscriber, const tb_id_t *message_id) {
    (void)subscriber;
    if (strcmp(message_id->hex, served.delivered_id.hex) != 0)
        return;
    tb_jsonrpc_notify(served.peer->frames, "cancel");
    cancel_remote_calls();
    fail_request_between_turns();
}

void tb_runtime_peer_cancel(tb_engine_t *engine, tb_cancel_waiter_t *waiter) {
    tb_inbox_t *inbox = tb_engine_inbox(engine);
    has_missed_cancel = !served.peer;
    /* Even an idle daemon tells a runtime that knows the word, which may be at work on a task that
     * the inbox has given up. */
    if (served.peer && (((runtime_t *)served.peer->state)->knows_cancel || served.pool ||
                        tb_inbox_waits_for(inbox, &served.subscriber)))
        tb_jsonrpc_notify(served.peer->frames, "cancel");
    cancel_remote_calls();
    tb_inbox_cancel_all(inbox, TB_DEFAULT_CONVERSATION, tb_batch_is_busy(), waiter);
    fail_request_between_turns();
}

/* ---- The runtime ---- */

/* Drops the request's messages if they repeat a failed request whose earlier rounds are stored.
 * The engine detects such a repeat without a request_id only if no answer was stored in between. */
static void drop_repeated_messages(tb_request_t *request) {
    if (request->message_count == 0)
        return;
    tb_buf_t text = {0};
    for (size_t i = 0; i < request->message_count; i++)
        tb_message_put(&text, &request->messages[i]);
    const tb_hash_t hash = tb_sha256(tb_buf_str(&text));
    tb_buf_free(&text);
    if (strcmp(hash.hex, served.messages_hash.hex) != 0)
        served.request_progress = (tb_progress_t){0};
    served.messages_hash = hash;
    if (served.request_progress.is_stored && request->request_id.len == 0) {
        request->message_count = 0;
        stop_forcing_call(&request->options);
    }
}

static void allow_call(void *unused) {
    (void)unused;
    tb_buf_t out = tb_jsonrpc_result(tb_buf_str(&served.before_call_id));
    tb_jsonrpc_send(served.peer->frames, &out);
}

static void on_before_call(const tb_jsonrpc_t *message, const tb_source_t *params) {
    if (!tb_json_is(tb_json_get(params->json, "index"), TB_JSON_NUMBER)) {
        tb_jsonrpc_refuse(served.peer->frames, message->id, TB_JSONRPC_BAD_PARAMS,
                          "index must be the call's place in tool_calls, from 0");
        return;
    }
    served.before_call_id.len = 0;
    tb_buf_add(&served.before_call_id, message->id);
    tb_batch_continue(tb_json_get_count(params->json, "index"));
    if (!tb_batch_await(allow_call, false))
        allow_call(NULL);
}

static void on_request(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    if (tb_str_is(message->method, "before_call")) {
        on_before_call(message, params);
        return;
    }
    if (!tb_str_is(message->method, "turn")) {
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_REQUEST,
                          "a runtime that has registered can only call turn; send on another "
                          "connection");
        return;
    }
    tb_source_t source = *params;
    source.pool = served.pool = tb_pool_new();
    served.id = tb_pool_copy(served.pool, message->id);
    served.round = 0;
    served.usage = (tb_usage_t){0};
    served.wants_usage = tb_json_get_bool(params->json, "usage");
    served.notice = TB_STR("");
    if (!tb_params_get_turn(&source, &served.request)) {
        tb_turns_report_refusal(
            tb_engine_turns(peer->engine),
            &(tb_refusal_t){.status = TB_STATUS_INVALID,
                            .cause = "the error tells the runtime what to correct"});
        refuse(TB_STATUS_INVALID, source.err->text);
        tb_inbox_request_refused(tb_engine_inbox(peer->engine), &(tb_request_t){0},
                                 TB_STATUS_INVALID, source.err->text);
        return;
    }
    if (conf()->sidecar.has_mcp)
        drop_repeated_messages(&served.request);
    served.request_hash = tb_sha256(served.request.request_id);
    served.subscriber.is_busy = true;
    tb_frames_pause(peer->frames, true);
    if (served.request.finish)
        tb_batch_skip_waiting(AGENT_STOPPED_TEXT);
    tb_batch_continue(SIZE_MAX);
    if (uses_remote_tools())
        tb_mcp_link_refresh(run_round);
    else
        run_round(NULL);
}

static void serve(tb_peer_t *peer) {
    served.peer = peer;
    served.agent = (tb_agent_t){.refuse = on_refused, .began = on_began, .event = on_event};
    served.subscriber.deliver = deliver;
    served.subscriber.cancel = on_message_cancelled;
    served.subscriber.retries = ((const runtime_t *)peer->state)->retries;
    served.next_round = tb_timer_new(run_round, NULL);
    tb_frames_pause(peer->frames, false);
    tb_inbox_subscribe(tb_engine_inbox(peer->engine), &served.subscriber);
    tb_log(TB_INFO, "a runtime has connected");
    const bool is_busy = ((runtime_t *)peer->state)->is_busy;
    if (is_busy)
        tb_inbox_reserve(tb_engine_inbox(peer->engine), &served.subscriber,
                         TB_DEFAULT_CONVERSATION);
    if (is_busy && has_missed_cancel)
        tb_runtime_peer_cancel(peer->engine, NULL);
    has_missed_cancel = false;
}

static void on_left(tb_peer_t *peer) {
    tb_list_remove(&((runtime_t *)peer->state)->link);
    free(peer->state);
    if (peer != served.peer)
        return;
    tb_log(TB_INFO, "the runtime has disconnected");
    /* Clients compare the error "agent disconnected" as a whole, so no progress is added to it. */
    served.delivered_progress = (tb_progress_t){0};
    tb_inbox_unsubscribe(tb_engine_inbox(peer->engine), &served.subscriber);
    if (tb_turn_hang_up(&served.agent))
        tb_batch_forget();
    end_request();
    tb_batch_skip_waiting(AGENT_STOPPED_TEXT);
    tb_buf_free(&served.before_call_id);
    tb_timer_free(served.next_round);
    served.peer = NULL;
    tb_link_t *next = tb_list_first(&runtimes);
    if (next)
        serve(TB_OWNER(next, runtime_t, link)->peer);
    else
        tb_senders_fail(true, "agent disconnected");
}

void tb_runtime_peer_register(tb_peer_t *peer, const tb_jsonrpc_t *message,
                              const tb_source_t *params) {
    static const tb_peer_role_t role = {.request = on_request, .left = on_left};
    if (!tb_str_is(tb_json_get_string(params->json, "role"), "runtime")) {
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_PARAMS,
                          "unknown role; register as \"runtime\", or just call send");
        return;
    }
    runtime_t *runtime = tb_alloc(sizeof *runtime);
    runtime->peer = peer;
    runtime->id_hash = tb_sha256(tb_json_get_string(params->json, "subscription_id"));
    runtime->knows_cancel = tb_json_get_bool(params->json, "cancels");
    runtime->keeps_order = tb_json_get_bool(params->json, "keeps_order");
    runtime->takes_documents = tb_json_get_bool(params->json, "documents");
    runtime->is_busy = tb_json_get_bool(params->json, "busy");
    runtime->retries = tb_json_get_bool(params->json, "retries");
    peer->role = &role;
    peer->state = runtime;
    tb_list_append(&runtimes, &runtime->link);
    if (!served.peer) {
        serve(peer);
        return;
    }
    tb_log(TB_INFO, "another runtime has connected, and waits for the first to leave");
    tb_frames_pause(peer->frames, true);
}

void tb_runtime_peer_unregister(tb_peer_t *peer, const tb_jsonrpc_t *message,
                                const tb_source_t *params) {
    const tb_str_t id = tb_json_get_string(params->json, "subscription_id");
    if (id.len == 0) {
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_PARAMS,
                          "subscription_id must be the text that was given to register");
        return;
    }
    if (served.peer &&
        strcmp(((runtime_t *)served.peer->state)->id_hash.hex, tb_sha256(id).hex) == 0) {
        tb_inbox_note_clean_stop(tb_engine_inbox(peer->engine), &served.subscriber);
        tb_peer_close(served.peer);
    }
    tb_buf_t out = tb_jsonrpc_result(message->id);
    tb_jsonrpc_send(peer->frames, &out);
}

bool tb_runtime_peer_is_connected(void) {
    return served.peer != NULL;
}
