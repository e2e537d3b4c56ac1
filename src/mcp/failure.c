#include "mcp/failure.h"

#include "mcp/redact.h"

#define ERROR_TEXT_MAX (8 * TB_KIB)
#define REASON_MAX 400

/* Finds the message in the body of an HTTP error, as JSON-RPC, OAuth and web frameworks write it.
 * A page of HTML has none. */
static tb_str_t message_in(tb_pool_t *pool, tb_str_t body) {
    static const char *const keys[] = {"error_description", "message", "detail", "error"};
    const tb_json_t *json = tb_json_read(pool, body, &(tb_err_t){0});
    const tb_json_t *error = tb_json_get(json, "error");
    for (size_t i = 0; i < TB_COUNT(keys); i++) {
        const tb_str_t message =
            tb_json_get_string(tb_json_is(error, TB_JSON_OBJECT) ? error : json, keys[i]);
        if (message.len > 0)
            return message;
    }
    return tb_str_starts(body, "<") ? TB_STR("") : body;
}

static const char *reason_of(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                             const tb_mcp_transfer_t *transfer) {
    /* A body that was cut may end in a part of the token, which would not be recognized. */
    const bool is_whole = transfer->outcome == TB_HTTP_DONE;
    tb_str_t text =
        is_whole ? message_in(pool, tb_str_trim(tb_buf_str(&transfer->body))) : TB_STR("");
    if (text.len == 0 && tb_str_has(tb_buf_str(&transfer->challenge), "error"))
        text = tb_buf_str(&transfer->challenge);
    return text.len > 0 ? tb_mcp_redact_error(pool, settings, text, REASON_MAX).ptr : NULL;
}

tb_mcp_reply_t tb_mcp_explain_failure(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                                      const tb_mcp_transfer_t *transfer) {
    const int status = transfer->status;
    tb_mcp_reply_t reply = {TB_MCP_LOST, status, .cause = "the answer ended before its response"};
    if (!tb_mcp_was_sent(transfer)) {
        reply.outcome = TB_MCP_UNSENT;
        reply.cause = tb_pool_printf(pool, "cannot connect (%s); check %s", transfer->detail,
                                     transfer->outcome == TB_HTTP_UNTRUSTED
                                         ? "its certificate, or put its authority in ca.crt"
                                         : "its url, and that it is running")
                          .ptr;
    } else if (status == 403 && settings->token.len > 0) {
        reply.outcome = TB_MCP_DENIED;
        reply.cause = "bad token, or one with too few rights (HTTP 403); check its auth_token, and "
                      "that the server accepts the host in its url";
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
        if (status < 400 && transfer->location.len > 0)
            reply.location = tb_url_resolve(
                pool, settings->url, tb_pool_copy(pool, tb_buf_str(&transfer->location)).ptr);
    } else if (transfer->is_too_large) {
        reply.cause = tb_pool_printf(pool, "the answer is larger than the limit of %zu MiB",
                                     tb_mcp_message_max() / TB_MIB)
                          .ptr;
    } else if (status == 0) {
        reply.cause = "the connection closed before any answer";
    } else if (!transfer->is_stream && transfer->outcome == TB_HTTP_DONE) {
        reply.cause = "the answer is no JSON-RPC response to the request";
    }
    if (status >= 400)
        reply.reason = reason_of(pool, settings, transfer);
    return reply;
}

const char *tb_mcp_explain_error(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                                 const tb_json_t *error) {
    const tb_json_t *data = tb_json_get_given(error, "data");
    tb_buf_t text = {0};
    tb_buf_add(&text, tb_json_is(error, TB_JSON_STRING) ? error->string
                                                        : tb_json_get_string(error, "message"));
    if (data && data->span.len > strlen("{}")) {
        tb_buf_puts(&text, "; data: ");
        tb_buf_add(&text, data->span);
    }
    const tb_str_t redacted =
        tb_mcp_redact_error(pool, settings, tb_buf_str(&text), ERROR_TEXT_MAX);
    tb_buf_free(&text);
    return tb_pool_printf(pool, "error %.10g: %s", tb_json_number(tb_json_get(error, "code")),
                          redacted.ptr)
        .ptr;
}
