#include "mcp/server.h"

#include "core/log.h"
#include "mcp/negotiate.h"
#include "mcp/protocol.h"
#include "mcp/stream.h"

#include <string.h>

/* How long a turn waits for the tools of a server that was down or slow. After that the listing
 * continues, and a later turn uses its result. */
#define SHORT_WAIT TB_SECOND
#define SLOW_LISTING (3 * TB_SECOND)

struct tb_mcp_server {
    size_t ref_count;
    tb_pool_t *pool;
    const char *name, *dir;
    tb_mcp_settings_t *settings; /* The last valid settings, or NULL. */
    tb_mcp_session_t *session;
    tb_mcp_tools_t tools;
    tb_mcp_listing_t *listing;
    tb_ms_t listing_began;
    tb_err_t error;
    bool may_list_again;
    bool has_only_expired;     /* Nothing but its age speaks against `tools`. */
    bool is_slow;              /* The last listing was. */
    bool is_awaited;           /* A turn should wait for `listing` to end. */
    bool is_down;              /* The server has failed, and a warning was logged. */
    tb_hash_t logged_warnings; /* A hash of the last warnings about the directory. */
    tb_timer_t *wait_timer;
    tb_callback_t *wait_ended;
};

const char *tb_mcp_server_name(const tb_mcp_server_t *server) {
    return server->name;
}

const tb_mcp_settings_t *tb_mcp_server_settings(const tb_mcp_server_t *server) {
    return server->settings;
}

const tb_mcp_tools_t *tb_mcp_server_tools(const tb_mcp_server_t *server) {
    return &server->tools;
}

const char *tb_mcp_server_error(const tb_mcp_server_t *server) {
    return server->error.text[0] ? server->error.text : NULL;
}

bool tb_mcp_server_is_listing(const tb_mcp_server_t *server) {
    return server->listing != NULL;
}

bool tb_mcp_server_is_awaited(const tb_mcp_server_t *server) {
    return server->is_awaited;
}

static void end_wait(tb_mcp_server_t *server) {
    server->is_awaited = false;
    tb_timer_clear(server->wait_timer);
    server->wait_ended(NULL);
}

static void drop_session(tb_mcp_server_t *server) {
    tb_mcp_session_release(server->session);
    server->session = NULL;
}

static void stop_listing(tb_mcp_server_t *server) {
    tb_mcp_listing_cancel(server->listing);
    server->listing = NULL;
    end_wait(server);
}

static void drop_session_and_tools(tb_mcp_server_t *server) {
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

static void disable_tools(tb_mcp_server_t *server, const char *cause) {
    tb_err_set(&server->error, "%s", cause);
    tb_err_t err;
    tb_err_set(&err, "%.900s (its tools are left out until it works)", cause);
    tb_mcp_server_fail(server, err.text);
    drop_session_and_tools(server);
}

static void on_wait_over(void *ctx) {
    tb_mcp_server_t *server = ctx;
    if (!server->is_down && !server->is_slow) {
        tb_log(TB_WARN,
               "server \"%s\": it did not list its tools in time for this turn; a later turn gets "
               "them if it answers",
               server->name);
        server->is_down = true;
    }
    end_wait(server);
}

tb_mcp_server_t *tb_mcp_server_new(const char *mcp_dir, const char *name,
                                   tb_callback_t *wait_ended) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_server_t *server = TB_NEW(pool, tb_mcp_server_t, 1);
    *server = (tb_mcp_server_t){.ref_count = 1,
                                .pool = pool,
                                .name = tb_pool_copy(pool, tb_str(name)).ptr,
                                .dir = tb_pool_printf(pool, "%s/%s", mcp_dir, name).ptr,
                                .wait_timer = tb_timer_new(on_wait_over, server),
                                .wait_ended = wait_ended};
    return server;
}

tb_mcp_server_t *tb_mcp_server_hold(tb_mcp_server_t *server) {
    server->ref_count++;
    return server;
}

void tb_mcp_server_release(tb_mcp_server_t *server) {
    if (--server->ref_count > 0)
        return;
    drop_session_and_tools(server);
    tb_timer_free(server->wait_timer);
    tb_mcp_settings_release(server->settings);
    tb_pool_free(server->pool);
}

static void replace_settings(tb_mcp_settings_t **current, tb_mcp_settings_t *settings) {
    tb_mcp_settings_release(*current);
    *current = settings;
}

bool tb_mcp_server_read(tb_mcp_server_t *server) {
    tb_err_t err;
    tb_warnings_t warnings = {0};
    tb_mcp_settings_t *settings =
        tb_mcp_settings_read(server->dir, server->settings, &warnings, &err);
    tb_warnings_log(&warnings, &server->logged_warnings);
    if (!settings) {
        disable_tools(server, err.text);
        return false;
    }
    if (server->settings && strcmp(server->settings->url, settings->url) != 0)
        drop_session_and_tools(server);
    /* Another token may have the right to other tools. */
    if (server->session && !tb_str_eq(server->session->settings->token, settings->token))
        server->session->list_is_current = false;
    replace_settings(&server->settings, settings);
    if (server->session)
        replace_settings(&server->session->settings, tb_mcp_settings_hold(settings));
    return true;
}

tb_mcp_session_t *tb_mcp_server_session(tb_mcp_server_t *server) {
    if (server->session && server->session->state == TB_MCP_ENDED)
        drop_session(server);
    if (!server->session)
        server->session = tb_mcp_negotiate(server->settings);
    return server->session;
}

static tb_mcp_listed_t on_listed;

static void start_listing(tb_mcp_server_t *server) {
    tb_mcp_session_t *session = tb_mcp_server_session(server);
    /* A session that was already open may have expired unnoticed. Listing has no side effects,
     * so a failed listing is retried in a new session. */
    server->may_list_again = session->state == TB_MCP_OPEN;
    server->has_only_expired = session->state == TB_MCP_OPEN && session->list_is_current;
    session->list_is_current = true;
    tb_mcp_stream_listen(session);
    server->listing = tb_mcp_list(session, on_listed, server);
}

static void on_listed(void *ctx, tb_mcp_tools_t tools, const char *error) {
    tb_mcp_server_t *server = ctx;
    server->listing = NULL;
    if (error && tools.was_server_busy && server->has_only_expired) {
        /* The session may hold the task's state, so it and the tools stay until the next try. */
        tb_mcp_server_fail(server, error);
        stop_listing(server);
    } else if (error && server->may_list_again) {
        drop_session(server);
        start_listing(server);
    } else if (error) {
        disable_tools(server, error);
    } else {
        tb_log(server->is_down ? TB_INFO : TB_DEBUG, "server \"%s\" works, and has %zu tools",
               server->name, tools.count);
        server->is_down = false;
        server->is_slow = tb_clock_now() - server->listing_began > SLOW_LISTING;
        server->error.text[0] = '\0';
        tb_mcp_tools_free(&server->tools);
        server->tools = tools;
        stop_listing(server);
    }
}

static bool is_current(const tb_mcp_server_t *server) {
    const tb_mcp_session_t *session = server->session;
    return session && session->state == TB_MCP_OPEN && session->list_is_current &&
           tb_clock_now() < server->tools.expires;
}

void tb_mcp_server_refresh(tb_mcp_server_t *server) {
    if (!tb_mcp_server_read(server) || server->listing || is_current(server))
        return;
    server->is_awaited = true;
    server->listing_began = tb_clock_now();
    tb_timer_set(server->wait_timer,
                 server->is_down || server->is_slow ? SHORT_WAIT : TB_MCP_LIST_LIMIT);
    start_listing(server);
}
