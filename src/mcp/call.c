#include "mcp/call.h"

#include "core/log.h"
#include "mcp/protocol.h"
#include "mcp/result.h"

#define ROUNDS_MAX 16 /* How often a server may answer "input_required" to one call. */

typedef struct {
    tb_link_t link;
    tb_pool_t *pool;
    tb_mcp_server_t *server;
    tb_tool_t tool;
    tb_str_t input;
    tb_ms_t limit;
    tb_mcp_called_t *done;
    void *ctx;
    tb_timer_t *deadline;
    tb_mcp_session_t *session;
    tb_mcp_request_t *request; /* NULL while the call waits for earlier calls. */
    bool is_read_only, may_try_again, is_cancelled, is_list_outdated;
    unsigned rounds;
    tb_buf_t result;
} call_t;

static tb_list_t calls = {{&calls.ends, &calls.ends}};
static tb_timer_t *starter; /* Starts the calls that need not wait any longer. */

static void finish(call_t *call) {
    tb_list_remove(&call->link);
    tb_timer_set(starter, 0);
    call->done(call->ctx, tb_buf_str(&call->result), call->is_list_outdated);
    tb_buf_free(&call->result);
    tb_timer_free(call->deadline);
    tb_mcp_session_release(call->session);
    tb_mcp_server_release(call->server);
    tb_pool_free(call->pool);
}

static void finish_as_cancelled(call_t *call, bool was_sent) {
    if (call->result.len == 0)
        tb_mcp_error_put(&call->result, "%s",
                         was_sent || call->rounds > 0 ? TB_MCP_CANCELLED_SENT
                                                      : TB_MCP_CANCELLED_UNSENT);
    finish(call);
}

static bool must_keep_order(const call_t *earlier, const call_t *later) {
    return earlier->server == later->server && !(earlier->is_read_only && later->is_read_only);
}

/* The server may still be running `timed_out`, so a later call could overtake it. */
static void skip_calls_after(const call_t *timed_out) {
    TB_LIST_EACH (link, &calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (call->request || call->server != timed_out->server)
            continue;
        tb_mcp_error_put(&call->result, "The tool did not run, because an earlier call timed out "
                                        "and may still be running.");
        finish(call);
    }
}

static void on_deadline(void *ctx) {
    call_t *call = ctx;
    if (call->is_cancelled) {
        if (!tb_mcp_request_has_reply(call->request))
            finish_as_cancelled(call, tb_mcp_request_cancel(call->request));
        return;
    }
    if (!call->is_read_only)
        skip_calls_after(call);
    const bool may_have_run = tb_mcp_request_cancel(call->request) || call->rounds > 0;
    tb_log(TB_WARN, "server \"%s\": \"%s\" timed out after %g s; see sidecar.mcp_timeout",
           tb_mcp_server_name(call->server), call->tool.name.ptr, TB_SECONDS(call->limit));
    if (call->result.len == 0)
        tb_mcp_error_put(&call->result, "The tool timed out after %g s. It %s.",
                         TB_SECONDS(call->limit), may_have_run ? "may have run" : "did not run");
    finish(call);
}

static tb_mcp_done_t on_reply;

/* `state` is the JSON of a requestState, or empty. */
static void send_call(call_t *call, tb_str_t state) {
    if (call->is_cancelled) {
        finish_as_cancelled(call, false);
        return;
    }
    tb_buf_t params = {0};
    tb_json_add_string(&params, "name", call->tool.name);
    tb_json_add_raw(&params, "arguments", call->input);
    if (state.len > 0)
        tb_json_add_raw(&params, "requestState", state);
    call->request = tb_mcp_request(
        call->session,
        &(tb_mcp_request_options_t){"tools/call", tb_buf_str(&params), .tool = &call->tool,
                                    .input = call->input, .done = on_reply, .ctx = call});
    tb_buf_free(&params);
}

static void start_attempt(call_t *call) {
    tb_mcp_session_t *session = tb_mcp_session_hold(tb_mcp_server_session(call->server));
    call->may_try_again = !call->session && session->state == TB_MCP_OPEN;
    tb_mcp_session_release(call->session);
    call->session = session;
    send_call(call, TB_STR(""));
}

static void try_again(call_t *call, const char *cause) {
    tb_mcp_requests_abandon(call->session, cause);
    tb_buf_free(&call->result);
    start_attempt(call);
}

/* True if the error may mean that the session has expired. The standard's status for that is
 * 404, but many servers send 400. The codes -32601 to -32603 blame the request itself. */
static bool may_blame_session(const tb_mcp_reply_t *reply) {
    const bool blames_request = reply->code <= -32601 && reply->code >= -32603;
    return (reply->status == 400 || reply->status == 404) && !blames_request;
}

/* The probe is a tools/list, which worked earlier in this session. If the server now rejects the
 * probe too, the session has expired and the tool did not run, so a retry is safe. */
static void on_probe(void *ctx, const tb_mcp_reply_t *reply) {
    call_t *call = ctx;
    if (call->may_try_again && (may_blame_session(reply) || call->session->state == TB_MCP_ENDED))
        try_again(call, "its session is gone");
    else
        finish(call);
}

/* Servers built with the official SDKs report an unknown tool, or arguments that do not fit its
 * schema, as an error result in these words. */
static bool result_blames_list(const call_t *call, const tb_json_t *result) {
    static const char *const wordings[] = {"Unknown tool", "unknown tool", "-32602",
                                           "validation error"};
    if (!tb_json_get_bool(result, "isError"))
        return false;
    const tb_str_t text =
        tb_json_get_string(tb_json_first_item(tb_json_get(result, "content")), "text");
    for (size_t i = 0; i < TB_COUNT(wordings); i++)
        if (tb_str_has(text, wordings[i]))
            return true;
    return tb_str_has(text, call->tool.name.ptr) &&
           (tb_str_has(text, "not found") || tb_str_has(text, "disabled"));
}

/* True if the reply suggests that the tool is gone, or has changed. */
static bool blames_list(const call_t *call, const tb_mcp_reply_t *reply) {
    return reply->outcome == TB_MCP_ANSWERED ? result_blames_list(call, reply->json)
                                             : reply->json != NULL;
}

static void handle_result(call_t *call, const tb_mcp_reply_t *reply) {
    const tb_str_t type = tb_json_get_string(reply->json, "resultType");
    if (type.len == 0 || tb_str_is(type, "complete")) {
        tb_mcp_result_put(&call->result, reply->settings, reply->json);
    } else if (tb_str_is(type, "input_required") && ++call->rounds <= ROUNDS_MAX &&
               tb_json_is(tb_json_get(reply->json, "requestState"), TB_JSON_STRING) &&
               !tb_json_first_member(tb_json_get(reply->json, "inputRequests"))) {
        /* A part of the tool has run. A retry has no requestState and would run that part again. */
        call->may_try_again = false;
        send_call(call, tb_json_get_span(reply->json, "requestState"));
        return;
    } else {
        tb_mcp_error_put(&call->result,
                         "The tool did not finish: it asks for input that cannot be given.");
    }
    finish(call);
}

static void put_failure(call_t *call, const tb_mcp_reply_t *reply) {
    tb_buf_t *out = &call->result;
    const char *reason =
        reply->reason ? tb_pool_printf(call->pool, " The server says: %s", reply->reason).ptr : "";
    if (call->rounds > 0 && (reply->outcome == TB_MCP_DENIED || reply->outcome == TB_MCP_UNSENT))
        tb_mcp_error_put(out, "The tool became unavailable before it finished. It may have run.");
    else if (reply->outcome == TB_MCP_DENIED)
        tb_mcp_error_put(out, "The tool did not run: its server refused %s.%s",
                         reply->status == 403 ? "access" : "the token", reason);
    else if (reply->outcome == TB_MCP_UNSENT)
        tb_mcp_error_put(out, "The tool is unavailable, and did not run.");
    else if (reply->outcome == TB_MCP_LOST || (!reply->json && reply->status >= 500))
        tb_mcp_error_put(out, "The tool's result was lost (%s). It may have run.%s", reply->cause,
                         reason);
    else if (reply->reason)
        tb_mcp_error_put(out, "The tool failed with %s.%s", reply->cause, reason);
    else
        tb_mcp_error_put(out, "The tool failed with %s", reply->cause);
}

static void on_reply(void *ctx, const tb_mcp_reply_t *reply) {
    call_t *call = ctx;
    if (blames_list(call, reply))
        call->session->list_is_current = false;
    call->is_list_outdated = reply->json && !call->session->list_is_current;
    if (reply->outcome == TB_MCP_ANSWERED) {
        handle_result(call, reply);
        return;
    }
    const bool is_stale = reply->status == 404 && may_blame_session(reply) && call->session->id;
    if (call->may_try_again && (is_stale || reply->outcome == TB_MCP_UNSENT)) {
        try_again(call, reply->cause);
        return;
    }
    put_failure(call, reply);
    if (call->may_try_again && may_blame_session(reply)) {
        call->request = tb_mcp_request(
            call->session,
            &(tb_mcp_request_options_t){"tools/list", .done = on_probe, .ctx = call});
        return;
    }
    /* A JSON-RPC error goes only to the model. It is not logged, because it may quote the
     * conversation. */
    if (!reply->json)
        tb_mcp_server_fail(call->server, reply->cause);
    finish(call);
}

static void start(call_t *call) {
    if (!tb_mcp_server_read(call->server)) {
        put_failure(call, &(tb_mcp_reply_t){.outcome = TB_MCP_UNSENT});
        finish(call);
    } else if (!tb_mcp_allows(tb_mcp_server_settings(call->server), call->tool.name)) {
        tb_mcp_error_put(&call->result, "The tool is not allowed, and did not run.");
        finish(call);
    } else {
        tb_timer_set(call->deadline, call->limit);
        start_attempt(call);
    }
}

static bool must_wait(const call_t *call) {
    for (tb_link_t *link = tb_list_first(&calls); link != &call->link;
         link = tb_list_next(&calls, link))
        if (must_keep_order(TB_OWNER(link, call_t, link), call))
            return true;
    return false;
}

static void start_calls(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (!call->request && !must_wait(call))
            start(call);
    }
}

void tb_mcp_call(tb_mcp_server_t *server, const tb_tool_t *tool, bool is_read_only, tb_str_t input,
                 tb_ms_t limit, tb_mcp_called_t *done, void *ctx) {
    tb_pool_t *pool = tb_pool_new();
    call_t *call = TB_NEW(pool, call_t, 1);
    *call = (call_t){.pool = pool,
                     .server = tb_mcp_server_hold(server),
                     .tool = {tb_pool_copy(pool, tool->name),
                              .parameters = tb_pool_copy(pool, tool->parameters)},
                     .input = tb_pool_copy(pool, input),
                     .is_read_only = is_read_only,
                     .limit = limit,
                     .done = done,
                     .ctx = ctx,
                     .deadline = tb_timer_new(on_deadline, call)};
    tb_list_append(&calls, &call->link);
    if (!starter)
        starter = tb_timer_new(start_calls, NULL);
    tb_timer_set(starter, 0);
}

/* A call that was sent ends in the next pass of the event loop, which first reads any result that
 * has reached the socket. */
void tb_mcp_calls_cancel(void) {
    TB_LIST_EACH (link, &calls) {
        call_t *call = TB_OWNER(link, call_t, link);
        call->is_cancelled = true;
        call->may_try_again = false;
        if (!call->request || tb_mcp_request_is_waiting(call->request))
            finish_as_cancelled(call, tb_mcp_request_cancel(call->request));
        else
            tb_timer_set(call->deadline, 0);
    }
}
