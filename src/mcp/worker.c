#include "mcp/worker.h"

#include "conf/memory_default.h"
#include "core/guard.h"
#include "core/memory_account.h"
#include "mcp/call.h"
#include "mcp/result.h"
#include "mcp/tool_table.h"
#include "process/confinement.h"
#include "process/process.h"

#include <stdlib.h>
#include <string.h>

/* How long a stopping worker waits for its sessions to be closed on the servers. */
#define STOP_LIMIT TB_SECOND
/* How long an outdated worker waits for the server worker to read its last result. */
#define LAST_RESULT_LIMIT (5 * TB_SECOND)

/* A request from the server worker that has not been answered yet. */
typedef struct {
    tb_link_t link;
    uint64_t id;
    unsigned link_number;
    tb_buf_t call; /* The body of an MCP_CALL. Empty for an MCP_LIST. */
} pending_request_t;

static struct {
    const tb_conf_t *conf;
    tb_ipc_t *peer;
    /* Counts links to the server worker. A restarted server worker reuses request ids, so
     * replies for an earlier link are dropped. */
    unsigned link_number;
    tb_mcp_server_t *servers[TB_MCP_SERVERS_MAX];
    size_t server_count;
    bool directory_is_invalid;
    tb_hash_t logged_warnings;
    tb_mcp_tool_table_t tool_table;
    tb_buf_t sent_list; /* The tool list that was last sent to the peer. */
    tb_list_t waiting;  /* Requests that wait for the tool table. */
    size_t pending_count;
    bool is_outdated; /* It gives new requests back, and stops after the last pending one. */
    tb_timer_t *timer, *stop_deadline, *leave_timer;
} state;

static void send_reply(pending_request_t *pending, tb_ipc_type_t type, tb_str_t body) {
    if (pending->link_number == state.link_number)
        tb_ipc_send(state.peer, &(tb_ipc_msg_t){type, .id = pending->id, .body = body});
    tb_buf_free(&pending->call);
    free(pending);
    if (--state.pending_count == 0 && state.is_outdated)
        tb_timer_set(state.leave_timer, 0);
}

static tb_own_files_t own_files(void) {
    return (tb_own_files_t){
        .dir = state.conf->sidecar.mcp_dir, .names = tb_mcp_file_names, .has_subdirs = true};
}

/* ---- Servers ---- */

static tb_mcp_server_t *find_server(const char *name) {
    for (size_t i = 0; i < state.server_count; i++)
        if (strcmp(tb_mcp_server_name(state.servers[i]), name) == 0)
            return state.servers[i];
    return NULL;
}

static void on_wait_ended(void *unused) {
    (void)unused;
    tb_timer_set(state.timer, 0);
}

static void release_servers(void) {
    while (state.server_count > 0)
        tb_mcp_server_release(state.servers[--state.server_count]);
}

static void refresh_servers(void) {
    const char *dir = state.conf->sidecar.mcp_dir;
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_names_t found;
    tb_err_t err;
    tb_warnings_t warnings = {0};
    const bool ok = tb_mcp_names_read(pool, dir, &found, &warnings, &err);
    tb_warnings_log(&warnings, &state.logged_warnings);
    if (!ok && !state.directory_is_invalid)
        tb_log(TB_WARN, "%s", err.text);
    state.directory_is_invalid = !ok;
    tb_mcp_server_t *servers[TB_MCP_SERVERS_MAX];
    for (size_t i = 0; i < found.count; i++) {
        tb_mcp_server_t *known = find_server(found.names[i]);
        servers[i] = known ? tb_mcp_server_hold(known)
                           : tb_mcp_server_new(dir, found.names[i], on_wait_ended);
        tb_mcp_server_refresh(servers[i]);
    }
    release_servers();
    for (size_t i = 0; i < found.count; i++)
        state.servers[state.server_count++] = servers[i];
    tb_pool_free(pool);
    on_wait_ended(NULL);
}

/* ---- Requests ---- */

static void on_called(void *pending, tb_str_t result, bool is_list_outdated) {
    if (is_list_outdated)
        tb_ipc_send(state.peer, &(tb_ipc_msg_t){.type = TB_IPC_MCP_OUTDATED});
    send_reply(pending, TB_IPC_MCP_RESULT, result);
}

static void refuse_call(pending_request_t *pending, const char *cause) {
    tb_buf_t result = {0};
    tb_mcp_error_put(&result, "%s", cause);
    on_called(pending, tb_buf_str(&result), false);
    tb_buf_free(&result);
}

static void start_call(pending_request_t *pending) {
    const tb_str_t text = tb_buf_str(&pending->call);
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *call = tb_json_read_stored(pool, text, 1, &err);
    const size_t at = tb_mcp_tool_table_find(&state.tool_table, tb_json_get_string(call, "name"));
    const tb_str_t input = tb_json_get_span(call, "input");
    tb_pool_free(pool);
    tb_mcp_server_t *server =
        at < state.tool_table.count ? find_server(state.tool_table.server_names[at]) : NULL;
    if (server)
        tb_mcp_call(server, &state.tool_table.tools[at], state.tool_table.is_read_only[at], input,
                    state.conf->sidecar.mcp_timeout, on_called, pending);
    else
        refuse_call(pending, "There is no tool of that name.");
}

static void send_list(pending_request_t *pending) {
    tb_buf_t list = {0};
    tb_mcp_tool_table_put(&list, &state.tool_table);
    const bool is_known = tb_str_eq(tb_buf_str(&list), tb_buf_str(&state.sent_list));
    send_reply(pending, TB_IPC_MCP_TOOLS, is_known ? TB_STR("") : tb_buf_str(&list));
    tb_buf_free(&state.sent_list);
    state.sent_list = list;
}

static void serve_waiting(void *unused) {
    (void)unused;
    bool is_ready = tb_list_first(&state.waiting) != NULL;
    for (size_t i = 0; i < state.server_count; i++)
        is_ready = is_ready && !tb_mcp_server_is_awaited(state.servers[i]);
    if (!is_ready)
        return;
    tb_mcp_tool_table_build(&state.tool_table, state.servers, state.server_count);
    TB_LIST_EACH (link, &state.waiting) {
        pending_request_t *pending = TB_OWNER(link, pending_request_t, link);
        tb_list_remove(link);
        (pending->call.len > 0 ? start_call : send_list)(pending);
    }
}

static void give_back(uint64_t id) {
    tb_ipc_send(state.peer, &(tb_ipc_msg_t){TB_IPC_MCP_RETURNED, .id = id});
    if (!state.is_outdated && state.pending_count == 0)
        tb_timer_set(state.leave_timer, 0);
    state.is_outdated = true;
    tb_worker_ask_for_successor();
}

/* A request for the list waits until the servers are refreshed. A call waits only if this worker
 * started in the middle of a turn, and so has no tool table yet. */
static void on_request(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_own_files_t own = own_files();
    if (tb_confinement_is_outdated(&own)) {
        give_back(msg->id);
        return;
    }
    state.pending_count++;
    pending_request_t *pending = tb_alloc(sizeof *pending);
    *pending = (pending_request_t){.id = msg->id, .link_number = state.link_number};
    tb_buf_add(&pending->call, msg->body);
    if (msg->type == TB_IPC_MCP_CALL && state.tool_table.pool) {
        start_call(pending);
        return;
    }
    tb_list_append(&state.waiting, &pending->link);
    refresh_servers();
}

static void on_cancel(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    TB_LIST_EACH (link, &state.waiting) {
        pending_request_t *pending = TB_OWNER(link, pending_request_t, link);
        if (pending->call.len == 0)
            continue;
        tb_list_remove(link);
        refuse_call(pending, TB_MCP_CANCELLED_UNSENT);
    }
    tb_mcp_calls_cancel();
}

/* ---- The worker ---- */

static void drop_waiting(void) {
    state.link_number++;
    TB_LIST_EACH (link, &state.waiting) {
        tb_list_remove(link);
        send_reply(TB_OWNER(link, pending_request_t, link), TB_IPC_MCP_TOOLS, TB_STR(""));
    }
}

static void link_peer(tb_worker_id_t peer, int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_MCP_LIST] = {.handle = on_request},
        [TB_IPC_MCP_CALL] = {on_request, .min_len = 2, .max_len = TB_MCP_CALL_MAX},
        [TB_IPC_MCP_CANCEL] = {.handle = on_cancel},
    };
    (void)peer;
    drop_waiting();
    tb_mcp_calls_cancel(); /* No one is left to take their results. */
    tb_buf_free(&state.sent_list);
    tb_worker_link(&state.peer, fd, routes);
}

static void stop(void *unused) {
    (void)unused;
    tb_loop_stop();
}

static void drain(void) {
    drop_waiting();
    release_servers();
    tb_timer_set(state.stop_deadline, STOP_LIMIT);
    tb_mcp_transfer_flush(stop);
}

static void reload(const tb_conf_t *conf) {
    state.conf = conf;
    tb_memory_set_limit(tb_memory_part(conf->max_memory_mib, TB_PART_MCP_WORKER));
}

static bool has_sent_all(void) {
    return !tb_ipc_is_backed_up(state.peer);
}

static void leave(void *unused) {
    (void)unused;
    drain();
}

static void finish(void) {
    if (state.is_outdated)
        tb_loop_run_until(has_sent_all, LAST_RESULT_LIMIT);
}

static bool confine(tb_err_t *err) {
    const tb_own_files_t own = own_files();
    return tb_confinement_enter(&own, err);
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    (void)err;
    tb_guard_memory();
    reload(conf);
    tb_list_init(&state.waiting);
    state.timer = tb_timer_new(serve_waiting, NULL);
    state.stop_deadline = tb_timer_new(stop, NULL);
    state.leave_timer = tb_timer_new(leave, NULL);
    return true;
}

const tb_worker_t tb_mcp_worker = {
    .name = "mcp",
    .start = start,
    .confine = confine,
    .reload = reload,
    .link = link_peer,
    .drain = drain,
    .finish = finish,
};
