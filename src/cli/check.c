#include "cli/check.h"

#include "cli/screen.h"
#include "core/guard.h"
#include "core/log.h"
#include "job/credential.h"
#include "mcp/tool_table.h"

#include <signal.h>
#include <stdio.h>
#include <string.h>

/* For all servers together, which are asked at the same time. */
#define CONNECT_LIMIT (120 * TB_SECOND)
#define CLOSE_LIMIT TB_SECOND

static struct {
    tb_mcp_server_t *servers[TB_MCP_SERVERS_MAX]; /* Empty without --connect. */
    size_t server_count;
    tb_mcp_tool_table_t *table;
    bool has_failed, are_sessions_closed;
} check;

bool tb_check_credential(const tb_conf_t *conf, tb_warnings_t *warnings, tb_err_t *err) {
    const char *dir = conf->models[0].launch.secret_dir;
    tb_guard_memory();
    tb_pool_t *pool = tb_pool_new();
    tb_credential_t credential;
    bool ok = tb_credential_read(pool, dir, &(tb_assignment_t){0}, &credential, warnings, err);
    if (ok) {
        tb_credential_wipe(&credential);
        tb_trust_t *trust = tb_trust_new(credential.extra_ca, err);
        ok = trust || tb_fail(err, "%s/ca.crt: %s", dir, err->text);
        tb_trust_free(trust);
    }
    tb_pool_free(pool);
    return ok;
}

/* ---- Asking the MCP servers ---- */

static void ignore(void *unused) {
    (void)unused;
}

static bool have_listings_ended(void) {
    for (size_t i = 0; i < check.server_count; i++)
        if (tb_mcp_server_is_listing(check.servers[i]))
            return false;
    return true;
}

/* Lists the tools as the mcp worker does. Faults in the directories are reported later. */
static void list_tools(tb_pool_t *pool, const char *mcp_dir) {
    tb_mcp_names_t names;
    tb_warnings_t warnings = {0};
    signal(SIGPIPE, SIG_IGN);
    tb_log_set_level(TB_ERROR);
    tb_mcp_names_read(pool, mcp_dir, &names, &warnings, &(tb_err_t){0});
    tb_buf_free(&warnings.lines);
    for (size_t i = 0; i < names.count; i++) {
        check.servers[check.server_count++] = tb_mcp_server_new(mcp_dir, names.names[i], ignore);
        tb_mcp_server_refresh(check.servers[i]);
    }
    tb_loop_run_until(have_listings_ended, CONNECT_LIMIT);
    check.table = TB_NEW(pool, tb_mcp_tool_table_t, 1);
    tb_mcp_tool_table_build(check.table, check.servers, check.server_count);
}

static void on_sessions_closed(void *unused) {
    (void)unused;
    check.are_sessions_closed = true;
}

static bool are_sessions_closed(void) {
    return check.are_sessions_closed;
}

static void close_sessions(void) {
    while (check.server_count > 0)
        tb_mcp_server_release(check.servers[--check.server_count]);
    tb_mcp_transfer_flush(on_sessions_closed);
    tb_loop_run_until(are_sessions_closed, CLOSE_LIMIT);
    tb_pool_free(check.table->pool);
    tb_buf_free(&check.table->warnings);
}

/* ---- Printing ---- */

static void print_problem(const char *label, tb_str_t text) {
    tb_buf_t line = {0};
    tb_screen_escape(&line, text);
    fprintf(stderr, "  %s %.*s\n", label, TB_FMT(tb_buf_str(&line)));
    tb_buf_free(&line);
}

/* Prints each of `lines` that starts with `prefix`, without it. Returns false if there is none. */
static bool print_warnings(tb_str_t lines, const char *prefix) {
    bool has_any = false;
    for (tb_str_t line; tb_str_next_line(&lines, &line);) {
        if (!tb_str_starts(line, prefix))
            continue;
        print_problem("WARN", tb_str_skip(line, strlen(prefix)));
        has_any = true;
    }
    return has_any;
}

static void print_outcome(const char *error, bool has_warnings) {
    if (error)
        print_problem("FAIL", tb_str(error));
    else
        tb_screen_line(has_warnings ? "  usable, with warnings" : "  ok");
    check.has_failed |= error != NULL;
}

static void print_listing(const tb_mcp_server_t *server, bool has_warnings) {
    const char *name = tb_mcp_server_name(server);
    const tb_mcp_tool_table_t *table = check.table;
    const char *prefix = tb_pool_printf(table->pool, "server \"%s\": ", name).ptr;
    has_warnings |= print_warnings(tb_buf_str(&table->warnings), prefix);
    if (tb_mcp_server_is_listing(server)) {
        print_outcome("it did not list all of its tools in time; check its load", has_warnings);
        return;
    }
    const char *error = tb_mcp_server_error(server);
    if (!error && tb_mcp_server_tools(server)->count == 0) {
        print_problem("WARN", TB_STR("it lists no tools; check the rights of its auth_token"));
        has_warnings = true;
    }
    print_outcome(error, has_warnings);
    for (size_t i = 0; i < table->count; i++)
        if (strcmp(table->server_names[i], name) == 0)
            tb_screen_line("  tool %s", table->tools[i].name.ptr);
}

static const tb_mcp_server_t *find_server(const char *mcp_dir, const char *dir) {
    const tb_str_t name = tb_str_skip(tb_str(dir), strlen(mcp_dir) + (strcmp(dir, mcp_dir) != 0));
    for (size_t i = 0; i < check.server_count; i++)
        if (tb_str_is(name, tb_mcp_server_name(check.servers[i])))
            return check.servers[i];
    return NULL;
}

/* `mcp_dir` is NULL for the model's credential directory. */
static void print_directory(void *mcp_dir, const char *dir, const tb_warnings_t *warnings,
                            const char *error) {
    tb_screen_line("%s", dir);
    const bool has_warnings = print_warnings(tb_buf_str(&warnings->lines), "");
    const tb_mcp_server_t *server = mcp_dir && !error ? find_server(mcp_dir, dir) : NULL;
    if (server)
        print_listing(server, has_warnings);
    else
        print_outcome(error, has_warnings);
}

int tb_check_directories(const tb_conf_t *conf, bool connects) {
    tb_warnings_t warnings = {0};
    tb_err_t err;
    const bool ok = tb_check_credential(conf, &warnings, &err);
    print_directory(NULL, conf->models[0].launch.secret_dir, &warnings, ok ? NULL : err.text);
    tb_buf_free(&warnings.lines);
    tb_pool_t *pool = tb_pool_new();
    const char *mcp_dir = conf->sidecar.mcp_dir;
    if (connects)
        list_tools(pool, mcp_dir);
    tb_mcp_check(mcp_dir, print_directory, (void *)mcp_dir);
    if (connects)
        close_sessions();
    tb_pool_free(pool);
    return check.has_failed ? tb_screen_fail(&(tb_err_t){"the check failed"}) : 0;
}
