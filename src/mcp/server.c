#include "mcp/server.h"

#include "core/log.h"
#include "mcp/opening.h"
#include "mcp/protocol.h"
#include "mcp/stream.h"

#include <string.h>

/* How long a turn waits for a server that was down. The listing goes on, for a later turn. */
#define RETRY_PATIENCE TB_SECOND

static void settle(void *ctx) {
    tb_mcp_server_t *server = ctx;
    server->is_awaited = false;
    tb_timer_clear(server->patience);
    server->settled(NULL);
}

static void drop_session(tb_mcp_server_t *server) {
    tb_mcp_session_release(server->session);
    server->session = NULL;
}

static void stop_listing(tb_mcp_server_t *server) {
    tb_mcp_listing_cancel(server->listing);
    server->listing = NULL;
    tb_timer_clear(server->deadline);
    settle(server);
}

static void forget(tb_mcp_server_t *server) {
    stop_listing(server);
    drop_session(server);
    tb_mcp_tools_free(&server->tools);
}

void tb_mcp_server_fail(tb_mcp_server_t *server, const char *cause) {
    tb_log(server->is_down ? TB_DEBUG : TB_WARN, "server \"%s\": %s", server->name, cause);
    server->is_down = true;
    if (server->session)
        server->session->list_is_current = false;
}

static void give_up(tb_mcp_server_t *server, const char *cause) {
    tb_err_t err;
    tb_err_set(&err, "%.900s (its tools are left out until it works)", cause);
    tb_mcp_server_fail(server, err.text);
    forget(server);
}

static void on_deadline(void *server) {
    give_up(server, TB_MCP_TOO_SLOW);
}

tb_mcp_server_t *tb_mcp_server_new(const char *mcp_dir, const char *name, tb_callback_t *settled) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_server_t *server = TB_NEW(pool, tb_mcp_server_t, 1);
    *server = (tb_mcp_server_t){.holders = 1,
                                .pool = pool,
                                .name = tb_pool_copy(pool, tb_str(name)).ptr,
                                .dir = tb_pool_printf(pool, "%s/%s", mcp_dir, name).ptr,
                                .deadline = tb_timer_new(on_deadline, server),
                                .patience = tb_timer_new(settle, server),
                                .settled = settled};
    return server;
}

tb_mcp_server_t *tb_mcp_server_hold(tb_mcp_server_t *server) {
    server->holders++;
    return server;
}

void tb_mcp_server_release(tb_mcp_server_t *server) {
    if (--server->holders > 0)
        return;
    forget(server);
    tb_timer_free(server->deadline);
    tb_timer_free(server->patience);
    tb_mcp_settings_release(server->settings);
    tb_pool_free(server->pool);
}

static void replace_settings(tb_mcp_settings_t **held, tb_mcp_settings_t *settings) {
    tb_mcp_settings_release(*held);
    *held = settings;
}

bool tb_mcp_server_read(tb_mcp_server_t *server) {
    tb_err_t err;
    tb_warnings_t warnings = {0};
    tb_mcp_settings_t *settings =
        tb_mcp_settings_read(server->dir, server->settings, &warnings, &err);
    tb_warnings_log(&warnings, &server->logged_warnings);
    if (!settings) {
        give_up(server, err.text);
        return false;
    }
    if (server->settings && strcmp(server->settings->url, settings->url) != 0)
        forget(server);
    replace_settings(&server->settings, settings);
    if (server->session)
        replace_settings(&server->session->settings, tb_mcp_settings_hold(settings));
    return true;
}

tb_mcp_session_t *tb_mcp_server_session(tb_mcp_server_t *server) {
    if (server->session && server->session->state == TB_MCP_GONE)
        drop_session(server);
    if (!server->session)
        server->session = tb_mcp_open(server->settings);
    return server->session;
}

static tb_mcp_listed_t on_listed;

static void start_listing(tb_mcp_server_t *server) {
    tb_mcp_session_t *session = tb_mcp_server_session(server);
    /* An old session may have died in any of many ways, and a list can do no harm. */
    server->may_list_again = session->state == TB_MCP_OPEN;
    session->list_is_current = true;
    tb_mcp_stream_listen(session);
    server->listing = tb_mcp_list(session, on_listed, server);
}

static void on_listed(void *ctx, tb_mcp_tools_t tools, const char *fault) {
    tb_mcp_server_t *server = ctx;
    server->listing = NULL;
    if (fault && server->may_list_again) {
        drop_session(server);
        start_listing(server);
    } else if (fault) {
        give_up(server, fault);
    } else {
        tb_log(server->is_down ? TB_INFO : TB_DEBUG, "server \"%s\" works, and has %zu tools",
               server->name, tools.count);
        server->is_down = false;
        tb_mcp_tools_free(&server->tools);
        server->tools = tools;
        stop_listing(server);
    }
}

static bool is_current(const tb_mcp_server_t *server) {
    const tb_mcp_session_t *session = server->session;
    return session && session->state == TB_MCP_OPEN && session->list_is_current &&
           (!server->tools.expires || tb_clock_now() < server->tools.expires);
}

void tb_mcp_server_refresh(tb_mcp_server_t *server) {
    if (!tb_mcp_server_read(server) || server->listing || is_current(server))
        return;
    server->is_awaited = true;
    tb_timer_set(server->deadline, TB_MCP_LIST_LIMIT);
    if (server->is_down)
        tb_timer_set(server->patience, RETRY_PATIENCE);
    start_listing(server);
}
