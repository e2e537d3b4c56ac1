#include "mcp/session.h"

#define META "io.modelcontextprotocol/"
#define SERVER_ID_MAX 1024

tb_mcp_session_t *tb_mcp_session_new(tb_mcp_settings_t *settings) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_session_t *session = TB_NEW(pool, tb_mcp_session_t, 1);
    *session = (tb_mcp_session_t){
        .ref_count = 1, .pool = pool, .settings = tb_mcp_settings_hold(settings)};
    tb_list_init(&session->requests);
    return session;
}

tb_mcp_session_t *tb_mcp_session_hold(tb_mcp_session_t *session) {
    session->ref_count++;
    return session;
}

void tb_mcp_session_release(tb_mcp_session_t *session) {
    if (!session || --session->ref_count > 0)
        return;
    tb_mcp_transfer_close(session->stream);
    if (session->id && session->state != TB_MCP_ENDED) {
        tb_mcp_http_request_t http_request = tb_mcp_http_request(session, "DELETE");
        tb_mcp_send_and_forget(&http_request);
    }
    tb_mcp_settings_release(session->settings);
    tb_pool_free(session->pool);
}

const char *tb_mcp_session_url(const tb_mcp_session_t *session) {
    return session->moved_url ? session->moved_url : session->settings->url;
}

tb_mcp_http_request_t tb_mcp_http_request(const tb_mcp_session_t *session,
                                          const char *http_method) {
    tb_mcp_http_request_t http_request = {session->settings, http_method,
                                          session->endpoint ? session->endpoint
                                                            : tb_mcp_session_url(session),
                                          .headers = {.pool = tb_pool_new()}};
    if (session->version)
        tb_mcp_header_add(&http_request.headers, "MCP-Protocol-Version", tb_str(session->version));
    if (session->id)
        tb_mcp_header_add(&http_request.headers, "Mcp-Session-Id", tb_str(session->id));
    return http_request;
}

void tb_mcp_client_info_put(tb_buf_t *out, const char *key) {
    TB_JSON_IN_OBJECT (out, key) {
        tb_json_add_cstring(out, "name", "tightbeam");
        tb_json_add_cstring(out, "version", TB_VERSION);
    }
}

static void put_meta(tb_buf_t *out) {
    TB_JSON_IN_OBJECT (out, "_meta") {
        tb_json_add_cstring(out, META "protocolVersion", TB_MCP_STATELESS_VERSION);
        tb_json_add_raw(out, META "clientCapabilities", TB_STR("{}"));
        tb_mcp_client_info_put(out, META "clientInfo");
    }
}

tb_mcp_http_request_t tb_mcp_jsonrpc_post(const tb_mcp_session_t *session, uint64_t id,
                                          const char *method, tb_str_t params) {
    tb_mcp_http_request_t http_request = tb_mcp_http_request(session, "POST");
    tb_buf_t *body = &http_request.body;
    if (session->dialect == TB_MCP_STATELESS)
        tb_mcp_header_add(&http_request.headers, "Mcp-Method", tb_str(method));
    TB_JSON_DOCUMENT (body) {
        tb_json_add_cstring(body, "jsonrpc", "2.0");
        if (id)
            tb_json_add_uint(body, "id", id);
        tb_json_add_cstring(body, "method", method);
        TB_JSON_IN_OBJECT (body, "params") {
            tb_buf_add(body, params);
            if (session->dialect == TB_MCP_STATELESS)
                put_meta(body);
        }
    }
    return http_request;
}

bool tb_mcp_session_handle_message(tb_mcp_session_t *session, const tb_json_t *message) {
    const tb_str_t method = tb_json_get_string(message, "method");
    if (method.len == 0)
        return false;
    if (tb_str_is(method, "notifications/tools/list_changed"))
        session->list_is_current = false;
    const tb_json_t *id = tb_json_get(message, "id");
    if (!(tb_json_is(id, TB_JSON_STRING) || tb_json_is(id, TB_JSON_NUMBER)) ||
        id->span.len > SERVER_ID_MAX || session->dialect == TB_MCP_STATELESS)
        return true;
    tb_mcp_http_request_t http_request = tb_mcp_http_request(session, "POST");
    TB_JSON_DOCUMENT (&http_request.body) {
        tb_json_add_cstring(&http_request.body, "jsonrpc", "2.0");
        tb_json_add_raw(&http_request.body, "id", id->span);
        if (tb_str_is(method, "ping")) {
            tb_json_add_raw(&http_request.body, "result", TB_STR("{}"));
        } else {
            TB_JSON_IN_OBJECT (&http_request.body, "error") {
                tb_json_add_int(&http_request.body, "code", -32601);
                tb_json_add_cstring(&http_request.body, "message", "Method not found");
            }
        }
    }
    tb_mcp_send_and_forget(&http_request);
    return true;
}
