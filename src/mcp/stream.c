#include "mcp/stream.h"

#include "mcp/failure.h"

#define ENDPOINT_MAX 8192

static void on_message(void *session, const tb_json_t *message) {
    tb_mcp_requests_deliver(session, message);
}

static void end_search(tb_mcp_session_t *session) {
    if (session->on_endpoint)
        session->on_endpoint(session->endpoint_ctx);
    session->on_endpoint = NULL;
}

static void on_endpoint(void *ctx, tb_str_t reference) {
    tb_mcp_session_t *session = ctx;
    if (!session->on_endpoint || session->stream->status >= 300)
        return;
    if (reference.len > 0 && reference.len <= ENDPOINT_MAX && tb_str_is_visible(reference))
        session->endpoint = tb_url_follow(session->pool, tb_mcp_session_url(session),
                                          tb_pool_copy(session->pool, reference).ptr);
    if (!session->endpoint)
        tb_mcp_requests_abandon(session, "the endpoint that it names is not on the origin of its "
                                         "url; make the two agree");
    end_search(session);
}

void tb_mcp_stream_close(tb_mcp_session_t *session) {
    tb_mcp_transfer_close(session->stream);
    session->stream = NULL;
    session->on_endpoint = NULL;
}

static void on_transport_ended(void *ctx) {
    tb_mcp_session_t *session = ctx;
    const tb_mcp_reply_t end =
        tb_mcp_explain_failure(session->pool, session->settings, session->stream);
    end_search(session);
    tb_mcp_stream_close(session);
    session->is_denied = end.outcome == TB_MCP_DENIED;
    if (session->endpoint)
        tb_mcp_requests_abandon(session, "its stream ended");
    else if (end.outcome == TB_MCP_UNSENT || session->is_denied)
        tb_mcp_requests_abandon(session, end.cause);
}

void tb_mcp_stream_seek_endpoint(tb_mcp_session_t *session, tb_callback_t *done, void *ctx) {
    static const tb_mcp_transfer_handlers_t handlers = {on_message, on_endpoint,
                                                        on_transport_ended};
    session->on_endpoint = done;
    session->endpoint_ctx = ctx;
    tb_mcp_http_request_t http_request = tb_mcp_http_request(session, "GET");
    session->stream = tb_mcp_transfer_open(&http_request, &handlers, session);
}

/* Without the stream a change may be missed, so the next turn lists the tools and reopens the
 * stream. A server that answered without a stream is not asked again. */
static void on_notifications_ended(void *ctx) {
    tb_mcp_session_t *session = ctx;
    const int status = session->stream->status;
    if (status > 0 && status < 500 && !session->stream->is_stream)
        session->announces_changes = false;
    else
        session->list_is_current = false;
    tb_mcp_stream_close(session);
}

void tb_mcp_stream_listen(tb_mcp_session_t *session) {
    static const tb_mcp_transfer_handlers_t handlers = {.message = on_message,
                                                        .ended = on_notifications_ended};
    if (session->state != TB_MCP_OPEN || !session->announces_changes || session->stream)
        return;
    tb_buf_t params = {0};
    TB_JSON_IN_OBJECT (&params, "notifications")
        tb_json_add_bool(&params, "toolsListChanged", true);
    tb_mcp_http_request_t http_request =
        session->dialect == TB_MCP_STATELESS
            ? tb_mcp_jsonrpc_post(session, ++session->last_id, "subscriptions/listen",
                                  tb_buf_str(&params))
            : tb_mcp_http_request(session, "GET");
    tb_buf_free(&params);
    session->stream = tb_mcp_transfer_open(&http_request, &handlers, session);
}
