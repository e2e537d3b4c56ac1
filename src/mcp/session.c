#include "mcp/session.h"

#include <inttypes.h>

#define META "\"io.modelcontextprotocol/"
#define SERVER_ID_MAX 1024

tb_mcp_session_t *tb_mcp_session_new(tb_mcp_settings_t *settings) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_session_t *session = TB_NEW(pool, tb_mcp_session_t, 1);
    *session =
        (tb_mcp_session_t){.holders = 1, .pool = pool, .settings = tb_mcp_settings_hold(settings)};
    tb_list_init(&session->requests);
    return session;
}

tb_mcp_session_t *tb_mcp_session_hold(tb_mcp_session_t *session) {
    session->holders++;
    return session;
}

void tb_mcp_session_release(tb_mcp_session_t *session) {
    if (!session || --session->holders > 0)
        return;
    tb_mcp_exchange_close(session->stream);
    if (session->id && session->state != TB_MCP_GONE) {
        tb_mcp_parcel_t parcel = tb_mcp_parcel(session, "DELETE");
        tb_mcp_exchange_toss(&parcel);
    }
    tb_mcp_settings_release(session->settings);
    tb_pool_free(session->pool);
}

tb_mcp_parcel_t tb_mcp_parcel(const tb_mcp_session_t *session, const char *http_method) {
    tb_mcp_parcel_t parcel = {session->settings, http_method,
                              session->endpoint ? session->endpoint : session->settings->url,
                              .headers = {.pool = tb_pool_new()}};
    if (session->version)
        tb_mcp_header_add(&parcel.headers, "MCP-Protocol-Version", tb_str(session->version));
    if (session->id)
        tb_mcp_header_add(&parcel.headers, "Mcp-Session-Id", tb_str(session->id));
    return parcel;
}

tb_mcp_parcel_t tb_mcp_parcel_of(const tb_mcp_session_t *session, uint64_t id, const char *method,
                                 tb_str_t params) {
    tb_mcp_parcel_t parcel = tb_mcp_parcel(session, "POST");
    tb_buf_t *body = &parcel.body;
    tb_buf_puts(body, "{\"jsonrpc\":\"2.0\"");
    if (id)
        tb_buf_printf(body, ",\"id\":%" PRIu64, id);
    tb_buf_printf(body, ",\"method\":\"%s\",\"params\":{", method);
    tb_buf_add(body, params);
    if (session->dialect == TB_MCP_STATELESS) {
        tb_mcp_header_add(&parcel.headers, "Mcp-Method", tb_str(method));
        tb_json_put_comma(body);
        tb_buf_puts(body,
                    "\"_meta\":{" META "protocolVersion\":\"" TB_MCP_STATELESS_VERSION "\"," META
                    "clientCapabilities\":{}," META "clientInfo\":" TB_MCP_CLIENT_INFO "}");
    }
    tb_buf_puts(body, "}}");
    return parcel;
}

bool tb_mcp_session_serve(tb_mcp_session_t *session, const tb_mcp_message_t *message) {
    const tb_str_t method = tb_json_text(message->json, "method");
    if (method.len == 0)
        return false;
    if (tb_str_is(method, "notifications/tools/list_changed"))
        session->list_is_current = false;
    const json_t *id = json_object_get(message->json, "id");
    const tb_str_t id_text = tb_json_member(message->text, "id");
    if (!(json_is_string(id) || json_is_number(id)) || id_text.len > SERVER_ID_MAX ||
        session->dialect == TB_MCP_STATELESS)
        return true;
    tb_mcp_parcel_t parcel = tb_mcp_parcel(session, "POST");
    tb_buf_printf(&parcel.body, "{\"jsonrpc\":\"2.0\",\"id\":%.*s,%s}", TB_FMT(id_text),
                  tb_str_is(method, "ping")
                      ? "\"result\":{}"
                      : "\"error\":{\"code\":-32601,\"message\":\"Method not found\"}");
    tb_mcp_exchange_toss(&parcel);
    return true;
}
