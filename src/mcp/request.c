#include "mcp/request.h"

#include "mcp/scrub.h"

#include <string.h>

#define OPEN_MAX 32 /* Requests that one session has on their way. */
#define SESSION_ID_MAX 1024
#define ERROR_TEXT_MAX (8 * TB_KIB)
#define RESUME_AFTER 500 /* Unless the server names a wait. */
#define RESUME_AFTER_MAX (30 * TB_SECOND)
#define FRUITLESS_MAX 8 /* Resumptions in a row that bring no event. */

typedef enum { WAITING, POSTED, RESUMING, CONCLUDED } phase_t;

struct tb_mcp_request {
    tb_link_t link;
    tb_pool_t *pool;
    tb_mcp_session_t *session;
    tb_mcp_settings_t *settings;
    tb_mcp_ask_t ask;
    uint64_t id; /* 0 for a notification. */
    phase_t phase;
    tb_mcp_exchange_t *exchange;
    tb_timer_t *timer; /* Until the next resumption, or the callback. */
    tb_buf_t last_event;
    tb_ms_t resume_after;
    unsigned fruitless;
    tb_mcp_reply_t reply;
};

/* ---- Outcomes ---- */

static void conclude(tb_mcp_request_t *request, tb_mcp_reply_t reply) {
    request->phase = CONCLUDED;
    request->reply = reply;
    request->reply.settings = request->settings;
    tb_timer_set(request->timer, 0);
}

static void lose(tb_mcp_request_t *request, const char *cause) {
    conclude(request, (tb_mcp_reply_t){TB_MCP_LOST, .cause = cause});
}

tb_mcp_reply_t tb_mcp_failure(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                              const tb_mcp_exchange_t *exchange) {
    const int status = exchange->status;
    tb_mcp_reply_t reply = {TB_MCP_LOST, status, .cause = "the answer ended before its response"};
    if (!tb_mcp_was_sent(exchange)) {
        reply.outcome = TB_MCP_UNSENT;
        reply.cause = tb_pool_printf(pool, "cannot connect (%s); check %s", exchange->detail,
                                     exchange->outcome == TB_HTTP_UNTRUSTED
                                         ? "its certificate, or put its authority in ca.crt"
                                         : "its url, and that it is running")
                          .ptr;
    } else if (status == 401 || status == 403) {
        reply.outcome = TB_MCP_DENIED;
        reply.cause = tb_pool_printf(pool, "%s (HTTP %d); put a valid one in its auth_token",
                                     settings->token.len ? "bad token" : "no token", status)
                          .ptr;
    } else if (status >= 300) {
        reply.outcome = TB_MCP_REFUSED;
        reply.cause = tb_pool_printf(pool, "HTTP %d%s", status,
                                     status < 400 ? ", a redirect, which is not followed" : "")
                          .ptr;
    } else if (exchange->is_too_large) {
        reply.cause = tb_pool_printf(pool, "the answer is larger than the limit of %zu MiB",
                                     TB_MCP_MESSAGE_MAX / TB_MIB)
                          .ptr;
    } else if (status == 0) {
        reply.cause = "the connection closed before any answer";
    } else if (!exchange->is_stream && exchange->outcome == TB_HTTP_DONE) {
        reply.cause = "the answer is no JSON-RPC response to the request";
    }
    return reply;
}

/* A message dies when its handler returns, and the reply is given later. */
static const tb_json_t *keep(tb_mcp_request_t *request, const tb_json_t *value) {
    return tb_json_read_outline(request->pool, tb_pool_copy(request->pool, value->span),
                                &(tb_err_t){0});
}

static void take_error(tb_mcp_request_t *request, const tb_json_t *error, int status) {
    const tb_str_t said =
        tb_json_is(error, TB_JSON_STRING) ? error->string : tb_json_get_string(error, "message");
    tb_mcp_reply_t reply = {TB_MCP_REFUSED, status, .json = keep(request, error),
                            .code = tb_json_number(tb_json_get(error, "code"))};
    const tb_str_t shown =
        tb_mcp_scrub_error(request->pool, request->settings, said, ERROR_TEXT_MAX);
    reply.cause = tb_pool_printf(request->pool, "error %.10g: %s", reply.code, shown.ptr).ptr;
    conclude(request, reply);
}

/* `status` is that of the POST, if the message is in its answer; else 0. */
static void take_response(tb_mcp_request_t *request, const tb_json_t *message, int status) {
    const tb_json_t *error = tb_json_get(message, "error");
    const tb_json_t *result = tb_json_get(message, "result");
    if (error && !tb_json_is(error, TB_JSON_NULL))
        take_error(request, error, status);
    else if (!tb_json_is(result, TB_JSON_OBJECT))
        lose(request, "the response has no result");
    else
        conclude(request, (tb_mcp_reply_t){TB_MCP_ANSWERED, status, .json = keep(request, result)});
}

static bool has_id_of(const tb_mcp_request_t *request, const tb_json_t *message) {
    return request->id && tb_json_number(tb_json_get(message, "id")) == (double)request->id;
}

/* ---- The request's own exchanges ---- */

/* It is needed before the response, since the server may ping first. */
static void take_session_id(tb_mcp_request_t *request) {
    tb_mcp_session_t *session = request->session;
    const tb_str_t id = tb_buf_str(&request->exchange->session_id);
    if (strcmp(request->ask.method, "initialize") != 0 || session->id || id.len == 0 ||
        request->exchange->status >= 300)
        return;
    if (id.len <= SESSION_ID_MAX && tb_str_is_visible(id))
        session->id = tb_pool_copy(session->pool, id).ptr;
}

static void on_message(void *ctx, const tb_json_t *message) {
    tb_mcp_request_t *request = ctx;
    take_session_id(request);
    const int status = request->exchange->status;
    if (tb_mcp_session_serve(request->session, message) || request->phase == CONCLUDED ||
        status == 401 || status == 403 || (request->phase == RESUMING && status >= 300))
        return;
    /* A server that could not read the request does not know its id, and a bare one may not care.
     */
    const tb_json_t *id = tb_json_get(message, "id");
    const bool is_sole = !request->exchange->is_stream;
    const bool is_blind = tb_json_get(message, "error") &&
                          (!id || tb_json_is(id, TB_JSON_NULL) || (is_sole && status >= 300));
    if (is_blind ||
        (status < 300 &&
         (has_id_of(request, message) || (is_sole && request->session->dialect == TB_MCP_BARE))) ||
        (has_id_of(request, message) && tb_json_get(message, "error")))
        take_response(request, message, request->phase == POSTED ? status : 0);
}

static bool can_be_sent_back(tb_str_t id) {
    for (size_t i = 0; i < id.len; i++)
        if ((unsigned char)id.ptr[i] < ' ')
            return false;
    return id.len > 0;
}

static bool plan_resumption(tb_mcp_request_t *request) {
    const tb_mcp_exchange_t *ended = request->exchange;
    if (request->session->dialect != TB_MCP_HANDSHAKE || request->session->endpoint ||
        !ended->is_stream || ended->status >= 300 || ended->is_too_large)
        return false;
    const tb_str_t id = tb_buf_str(&ended->sse.last_id);
    request->fruitless++;
    if (can_be_sent_back(id) && !tb_str_eq(id, tb_buf_str(&request->last_event))) {
        request->last_event.len = 0;
        tb_buf_add(&request->last_event, id);
        request->fruitless = 0;
    }
    if (request->last_event.len == 0 || request->fruitless == FRUITLESS_MAX)
        return false;
    if (ended->sse.retry > 0)
        request->resume_after =
            ended->sse.retry < RESUME_AFTER_MAX ? ended->sse.retry : RESUME_AFTER_MAX;
    request->phase = RESUMING;
    tb_timer_set(request->timer, request->resume_after);
    return true;
}

static void take_end(tb_mcp_request_t *request) {
    const tb_mcp_exchange_t *ended = request->exchange;
    const tb_mcp_session_t *session = request->session;
    const bool is_accepted = ended->status / 100 == 2;
    if (is_accepted && !request->id) {
        conclude(request, (tb_mcp_reply_t){TB_MCP_ANSWERED, .status = ended->status});
    } else if (is_accepted && session->endpoint) {
        if (!session->stream)
            lose(request, "the stream ended before the response");
    } else if (plan_resumption(request)) {
        return;
    } else if (request->phase == RESUMING && !ended->is_too_large) {
        lose(request, "the answer ended before its response, and could not be resumed");
    } else {
        conclude(request, tb_mcp_failure(request->pool, request->settings, ended));
    }
}

static void on_ended(void *ctx) {
    tb_mcp_request_t *request = ctx;
    take_session_id(request);
    if (request->phase != CONCLUDED)
        take_end(request);
    tb_mcp_exchange_close(request->exchange);
    request->exchange = NULL;
}

static const tb_mcp_handlers_t handlers = {.message = on_message, .ended = on_ended};

static void post(tb_mcp_request_t *request) {
    const tb_mcp_ask_t *ask = &request->ask;
    const tb_mcp_session_t *session = request->session;
    tb_mcp_parcel_t parcel = tb_mcp_parcel_of(session, request->id, ask->method, ask->params);
    parcel.settings = request->settings;
    if (ask->tool && session->dialect == TB_MCP_STATELESS) {
        tb_mcp_header_encode(&parcel.headers, "Mcp-Name", ask->tool->name);
        tb_mcp_header_params(&parcel.headers, ask->tool->parameters, ask->input);
    }
    request->phase = POSTED;
    request->exchange = tb_mcp_exchange_open(&parcel, &handlers, request);
}

static void resume(tb_mcp_request_t *request) {
    tb_mcp_parcel_t parcel = tb_mcp_parcel(request->session, "GET");
    tb_mcp_header_add(&parcel.headers, "Last-Event-ID", tb_buf_str(&request->last_event));
    request->exchange = tb_mcp_exchange_open(&parcel, &handlers, request);
}

/* ---- The session's requests ---- */

void tb_mcp_requests_deliver(tb_mcp_session_t *session, const tb_json_t *message) {
    if (tb_mcp_session_serve(session, message))
        return;
    TB_LIST_EACH (link, &session->requests) {
        tb_mcp_request_t *request = TB_OWNER(link, tb_mcp_request_t, link);
        if ((request->phase == POSTED || request->phase == RESUMING) && has_id_of(request, message))
            take_response(request, message, 0);
    }
}

void tb_mcp_requests_advance(tb_mcp_session_t *session) {
    size_t place = 0;
    TB_LIST_EACH (link, &session->requests) {
        tb_mcp_request_t *request = TB_OWNER(link, tb_mcp_request_t, link);
        const bool has_room = ++place <= OPEN_MAX;
        if (request->phase == POSTED && !request->exchange && !session->stream)
            lose(request, "the stream ended before the response");
        else if (request->phase != WAITING)
            continue;
        else if (session->state == TB_MCP_GONE)
            conclude(request, (tb_mcp_reply_t){session->is_denied ? TB_MCP_DENIED : TB_MCP_UNSENT,
                                               .cause = session->fault.text});
        else if (request->ask.is_opening || (session->state == TB_MCP_OPEN && has_room))
            post(request);
    }
}

void tb_mcp_requests_abandon(tb_mcp_session_t *session, const char *cause) {
    if (session->state != TB_MCP_GONE)
        tb_err_set(&session->fault, "%s", cause);
    session->state = TB_MCP_GONE;
    tb_mcp_requests_advance(session);
}

static void destroy(tb_mcp_request_t *request) {
    tb_list_remove(&request->link);
    tb_mcp_exchange_close(request->exchange);
    tb_timer_free(request->timer);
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
    request->ask.done(request->ask.ctx, &request->reply);
    destroy(request);
}

tb_mcp_request_t *tb_mcp_request(tb_mcp_session_t *session, const tb_mcp_ask_t *ask) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_request_t *request = TB_NEW(pool, tb_mcp_request_t, 1);
    *request = (tb_mcp_request_t){
        .pool = pool,
        .session = tb_mcp_session_hold(session),
        .settings = tb_mcp_settings_hold(session->settings),
        .ask = *ask,
        .id = tb_str_starts(tb_str(ask->method), "notifications/") ? 0 : ++session->last_id,
        .timer = tb_timer_new(on_timer, request),
        .resume_after = RESUME_AFTER,
    };
    request->ask.params = tb_pool_copy(pool, ask->params);
    tb_list_append(&session->requests, &request->link);
    tb_mcp_requests_advance(session);
    return request;
}

bool tb_mcp_request_cancel(tb_mcp_request_t *request) {
    if (!request)
        return false;
    const phase_t phase = request->phase;
    /* In the other dialects, closing the connection says it. */
    if ((phase == POSTED || phase == RESUMING) && !request->ask.is_opening &&
        request->session->dialect == TB_MCP_HANDSHAKE) {
        tb_buf_t params = {0};
        tb_json_add_uint(&params, "requestId", request->id);
        tb_json_add_cstring(&params, "reason", "timed out");
        tb_mcp_parcel_t parcel =
            tb_mcp_parcel_of(request->session, 0, "notifications/cancelled", tb_buf_str(&params));
        tb_buf_free(&params);
        tb_mcp_exchange_toss(&parcel);
    }
    destroy(request);
    return phase != WAITING;
}
