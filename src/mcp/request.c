#include "mcp/request.h"

#include "mcp/failure.h"

#include <string.h>

#define IN_FLIGHT_MAX 32 /* How many requests of a session may be in flight. */
#define SESSION_ID_MAX 1024
/* Milliseconds before a broken stream is resumed, unless the server sets a delay. */
#define RESUME_AFTER 500
#define RESUME_AFTER_MAX (30 * TB_SECOND)
#define EMPTY_RESUMPTIONS_MAX 8 /* Consecutive resumptions that bring no new event. */

typedef enum { WAITING, POSTED, RESUMING, REPLY_READY } phase_t;

struct tb_mcp_request {
    tb_link_t link;
    tb_pool_t *pool;
    tb_mcp_session_t *session;
    tb_mcp_settings_t *settings;
    tb_mcp_request_options_t options;
    uint64_t id; /* 0 for a notification. */
    phase_t phase;
    tb_mcp_transfer_t *transfer;
    tb_timer_t *timer; /* Fires to resume the stream, or to run the callback. */
    tb_timer_t *deadline;
    tb_buf_t last_event;
    tb_ms_t resume_after;
    unsigned empty_resumptions;
    tb_mcp_reply_t reply;
};

/* ---- Outcomes ---- */

static void set_reply(tb_mcp_request_t *request, tb_mcp_reply_t reply) {
    request->phase = REPLY_READY;
    request->reply = reply;
    request->reply.settings = request->settings;
    if (reply.reason && !request->options.tool)
        request->reply.cause =
            tb_pool_printf(request->pool, "%s; the server says: %s", reply.cause, reply.reason).ptr;
    tb_timer_clear(request->deadline);
    tb_timer_set(request->timer, 0);
}

static void fail_as_lost(tb_mcp_request_t *request, const char *cause) {
    set_reply(request, (tb_mcp_reply_t){TB_MCP_LOST, .cause = cause});
}

/* Copies `value`, because a message is freed when its handler returns and the callback runs
 * later. */
static const tb_json_t *copy_json(tb_mcp_request_t *request, const tb_json_t *value) {
    return tb_json_read_outline(request->pool, tb_pool_copy(request->pool, value->span),
                                &(tb_err_t){0});
}

static void handle_error(tb_mcp_request_t *request, const tb_json_t *error, int status) {
    const tb_mcp_reply_t reply = {
        TB_MCP_REFUSED, status, .json = copy_json(request, error),
        .code = tb_json_number(tb_json_get(error, "code")),
        .cause = tb_mcp_explain_error(request->pool, request->settings, error)};
    set_reply(request, reply);
}

/* `status` is the HTTP status of the POST if `message` came in the POST's response, and
 * otherwise 0. */
static void handle_response(tb_mcp_request_t *request, const tb_json_t *message, int status) {
    const tb_json_t *error = tb_json_get(message, "error");
    const tb_json_t *result = tb_json_get(message, "result");
    if (error && !tb_json_is(error, TB_JSON_NULL))
        handle_error(request, error, status);
    else if (!tb_json_is(result, TB_JSON_OBJECT))
        fail_as_lost(request, "the response has no result");
    else
        set_reply(request,
                  (tb_mcp_reply_t){TB_MCP_ANSWERED, status, .json = copy_json(request, result)});
}

static bool has_id_of(const tb_mcp_request_t *request, const tb_json_t *message) {
    return request->id && tb_json_number(tb_json_get(message, "id")) == (double)request->id;
}

/* ---- The request's HTTP transfers ---- */

/* Stores the session id as soon as the headers arrive. The server may send a ping before its
 * response to `initialize`, and our reply to the ping needs the id. */
static void store_session_id(tb_mcp_request_t *request) {
    tb_mcp_session_t *session = request->session;
    const tb_str_t id = tb_buf_str(&request->transfer->session_id);
    if (strcmp(request->options.method, "initialize") != 0 || session->id || id.len == 0 ||
        request->transfer->status >= 300)
        return;
    if (id.len <= SESSION_ID_MAX && tb_str_is_visible(id))
        session->id = tb_pool_copy(session->pool, id).ptr;
}

static void on_message(void *ctx, const tb_json_t *message) {
    tb_mcp_request_t *request = ctx;
    store_session_id(request);
    const int status = request->transfer->status;
    if (tb_mcp_session_handle_message(request->session, message) || request->phase == REPLY_READY ||
        status == 401 || status == 403 || (request->phase == RESUMING && status >= 300))
        return;
    /* A response without the request's id is accepted in two cases: an error from a server that
     * could not parse the request, and the only message from a TB_MCP_BARE server. */
    const tb_json_t *id = tb_json_get(message, "id");
    const bool is_only_message = !request->transfer->is_stream;
    const bool is_error_without_id =
        tb_json_get(message, "error") &&
        (!id || tb_json_is(id, TB_JSON_NULL) || (is_only_message && status >= 300));
    if (is_error_without_id ||
        (status < 300 && (has_id_of(request, message) ||
                          (is_only_message && request->session->dialect == TB_MCP_BARE))) ||
        (has_id_of(request, message) && tb_json_get(message, "error")))
        handle_response(request, message, request->phase == POSTED ? status : 0);
}

static bool is_valid_event_id(tb_str_t id) {
    for (size_t i = 0; i < id.len; i++)
        if ((unsigned char)id.ptr[i] < ' ')
            return false;
    return id.len > 0;
}

static bool plan_resumption(tb_mcp_request_t *request) {
    const tb_mcp_transfer_t *ended = request->transfer;
    if (request->session->dialect != TB_MCP_HANDSHAKE || request->session->endpoint ||
        !ended->is_stream || ended->status >= 300 || ended->is_too_large)
        return false;
    const tb_str_t id = tb_buf_str(&ended->sse.last_id);
    request->empty_resumptions++;
    if (is_valid_event_id(id) && !tb_str_eq(id, tb_buf_str(&request->last_event))) {
        request->last_event.len = 0;
        tb_buf_add(&request->last_event, id);
        request->empty_resumptions = 0;
    }
    if (request->last_event.len == 0 || request->empty_resumptions == EMPTY_RESUMPTIONS_MAX)
        return false;
    if (ended->sse.retry > 0)
        request->resume_after =
            ended->sse.retry < RESUME_AFTER_MAX ? ended->sse.retry : RESUME_AFTER_MAX;
    request->phase = RESUMING;
    tb_timer_set(request->timer, request->resume_after);
    return true;
}

static void handle_transfer_end(tb_mcp_request_t *request) {
    const tb_mcp_transfer_t *ended = request->transfer;
    const tb_mcp_session_t *session = request->session;
    const bool is_accepted = ended->status / 100 == 2;
    if (is_accepted && !request->id) {
        set_reply(request, (tb_mcp_reply_t){TB_MCP_ANSWERED, .status = ended->status});
    } else if (is_accepted && session->endpoint) {
        if (!session->stream)
            fail_as_lost(request, "the stream ended before the response");
    } else if (plan_resumption(request)) {
        return;
    } else if (request->phase == RESUMING && !ended->is_too_large) {
        fail_as_lost(request, "the answer ended before its response, and could not be resumed");
    } else {
        set_reply(request, tb_mcp_explain_failure(request->pool, request->settings, ended));
    }
}

static void on_ended(void *ctx) {
    tb_mcp_request_t *request = ctx;
    store_session_id(request);
    if (request->phase != REPLY_READY)
        handle_transfer_end(request);
    tb_mcp_transfer_close(request->transfer);
    request->transfer = NULL;
}

static const tb_mcp_transfer_handlers_t handlers = {.message = on_message, .ended = on_ended};

static void post(tb_mcp_request_t *request) {
    const tb_mcp_request_options_t *options = &request->options;
    const tb_mcp_session_t *session = request->session;
    tb_mcp_http_request_t http_request =
        tb_mcp_jsonrpc_post(session, request->id, options->method, options->params);
    http_request.settings = request->settings;
    if (options->tool && session->dialect == TB_MCP_STATELESS) {
        tb_mcp_header_encode(&http_request.headers, "Mcp-Name", options->tool->name);
        tb_mcp_header_params(&http_request.headers, options->tool->parameters, options->input);
    }
    request->phase = POSTED;
    if (options->limit > 0)
        tb_timer_set(request->deadline, options->limit);
    request->transfer = tb_mcp_transfer_open(&http_request, &handlers, request);
}

static void resume(tb_mcp_request_t *request) {
    tb_mcp_http_request_t http_request = tb_mcp_http_request(request->session, "GET");
    tb_mcp_header_add(&http_request.headers, "Last-Event-ID", tb_buf_str(&request->last_event));
    request->transfer = tb_mcp_transfer_open(&http_request, &handlers, request);
}

/* ---- The session's requests ---- */

void tb_mcp_requests_deliver(tb_mcp_session_t *session, const tb_json_t *message) {
    if (tb_mcp_session_handle_message(session, message))
        return;
    TB_LIST_EACH (link, &session->requests) {
        tb_mcp_request_t *request = TB_OWNER(link, tb_mcp_request_t, link);
        if ((request->phase == POSTED || request->phase == RESUMING) && has_id_of(request, message))
            handle_response(request, message, 0);
    }
}

void tb_mcp_requests_advance(tb_mcp_session_t *session) {
    size_t position = 0;
    TB_LIST_EACH (link, &session->requests) {
        tb_mcp_request_t *request = TB_OWNER(link, tb_mcp_request_t, link);
        const bool has_room = ++position <= IN_FLIGHT_MAX;
        if (request->phase == POSTED && !request->transfer && !session->stream)
            fail_as_lost(request, "the stream ended before the response");
        else if (request->phase != WAITING)
            continue;
        else if (session->state == TB_MCP_ENDED)
            set_reply(request, (tb_mcp_reply_t){session->is_denied ? TB_MCP_DENIED : TB_MCP_UNSENT,
                                                .cause = session->error.text});
        else if (request->options.is_opening || (session->state == TB_MCP_OPEN && has_room))
            post(request);
    }
}

void tb_mcp_requests_abandon(tb_mcp_session_t *session, const char *cause) {
    if (session->state != TB_MCP_ENDED)
        tb_err_set(&session->error, "%s", cause);
    session->state = TB_MCP_ENDED;
    tb_mcp_requests_advance(session);
}

static void destroy(tb_mcp_request_t *request) {
    tb_list_remove(&request->link);
    tb_mcp_transfer_close(request->transfer);
    tb_timer_free(request->timer);
    tb_timer_free(request->deadline);
    tb_buf_free(&request->last_event);
    tb_mcp_settings_release(request->settings);
    tb_mcp_requests_advance(request->session);
    tb_mcp_session_release(request->session);
    tb_pool_free(request->pool);
}

static void on_timer(void *ctx) {
    tb_mcp_request_t *request = ctx;
    if (request->phase == RESUMING) {
        resume(request);
        return;
    }
    request->options.done(request->options.ctx, &request->reply);
    destroy(request);
}

static void notify_cancelled(const tb_mcp_request_t *request) {
    const phase_t phase = request->phase;
    /* Only the handshake revisions need a notification. In the others, closing the connection
     * cancels the request. */
    if ((phase == POSTED || phase == RESUMING) && !request->options.is_opening &&
        request->session->dialect == TB_MCP_HANDSHAKE) {
        tb_buf_t params = {0};
        tb_json_add_uint(&params, "requestId", request->id);
        tb_json_add_cstring(&params, "reason", "the client has stopped waiting");
        tb_mcp_http_request_t http_request = tb_mcp_jsonrpc_post(
            request->session, 0, "notifications/cancelled", tb_buf_str(&params));
        tb_buf_free(&params);
        tb_mcp_send_and_forget(&http_request);
    }
}

static void on_deadline(void *ctx) {
    tb_mcp_request_t *request = ctx;
    const tb_str_t cause =
        tb_pool_printf(request->pool, "it did not answer %s within %g s; check that it is running",
                       request->options.method, TB_SECONDS(request->options.limit));
    notify_cancelled(request);
    set_reply(request, (tb_mcp_reply_t){TB_MCP_TIMED_OUT, .cause = cause.ptr});
}

tb_mcp_request_t *tb_mcp_request(tb_mcp_session_t *session,
                                 const tb_mcp_request_options_t *options) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_request_t *request = TB_NEW(pool, tb_mcp_request_t, 1);
    *request = (tb_mcp_request_t){
        .pool = pool,
        .session = tb_mcp_session_hold(session),
        .settings = tb_mcp_settings_hold(session->settings),
        .options = *options,
        .id = tb_str_starts(tb_str(options->method), "notifications/") ? 0 : ++session->last_id,
        .timer = tb_timer_new(on_timer, request),
        .deadline = tb_timer_new(on_deadline, request),
        .resume_after = RESUME_AFTER,
    };
    request->options.params = tb_pool_copy(pool, options->params);
    tb_list_append(&session->requests, &request->link);
    tb_mcp_requests_advance(session);
    return request;
}

bool tb_mcp_request_is_waiting(const tb_mcp_request_t *request) {
    return request->phase == WAITING;
}

bool tb_mcp_request_has_reply(const tb_mcp_request_t *request) {
    return request->phase == REPLY_READY;
}

bool tb_mcp_request_cancel(tb_mcp_request_t *request) {
    if (!request)
        return false;
    const phase_t phase = request->phase;
    notify_cancelled(request);
    destroy(request);
    return phase != WAITING;
}
