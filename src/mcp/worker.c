#include "mcp/worker.h"

#include "core/guard.h"
#include "history/message_json.h"
#include "mcp/call.h"
#include "mcp/offer.h"
#include "mcp/result.h"
#include "process/process.h"

#include <stdlib.h>
#include <string.h>

#define FAREWELL_LIMIT TB_SECOND /* For ending the sessions. */

/* A request by the server worker. */
typedef struct {
    tb_link_t link;
    uint64_t id;
    unsigned link_number;
    tb_buf_t call; /* Empty if it asks for the list. */
} asker_t;

static struct {
    const tb_conf_t *conf;
    tb_ipc_t *peer;
    unsigned link_number; /* A new peer counts its ids afresh. */
    tb_mcp_server_t *servers[TB_MCP_SERVERS_MAX];
    size_t server_count;
    bool directory_is_wrong;
    tb_hash_t logged_warnings;
    tb_mcp_offer_t offer;
    tb_buf_t sent;     /* The list that the peer has. */
    tb_list_t waiting; /* For the offer. */
    tb_timer_t *timer, *farewell;
} state;

static void answer(asker_t *asker, tb_ipc_type_t type, tb_str_t body) {
    if (asker->link_number == state.link_number)
        tb_ipc_send(state.peer, &(tb_ipc_msg_t){type, .id = asker->id, .body = body});
    tb_buf_free(&asker->call);
    free(asker);
}

/* ---- Servers ---- */

static tb_mcp_server_t *find_server(const char *name) {
    for (size_t i = 0; i < state.server_count; i++)
        if (strcmp(state.servers[i]->name, name) == 0)
            return state.servers[i];
    return NULL;
}

static void on_settled(void *unused) {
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
    if (!ok && !state.directory_is_wrong)
        tb_log(TB_WARN, "%s", err.text);
    state.directory_is_wrong = !ok;
    tb_mcp_server_t *servers[TB_MCP_SERVERS_MAX];
    for (size_t i = 0; i < found.count; i++) {
        tb_mcp_server_t *known = find_server(found.names[i]);
        servers[i] =
            known ? tb_mcp_server_hold(known) : tb_mcp_server_new(dir, found.names[i], on_settled);
        tb_mcp_server_refresh(servers[i]);
    }
    release_servers();
    for (size_t i = 0; i < found.count; i++)
        state.servers[state.server_count++] = servers[i];
    tb_pool_free(pool);
    on_settled(NULL);
}

/* ---- Requests ---- */

static void on_called(void *asker, tb_str_t result) {
    answer(asker, TB_IPC_MCP_RESULT, result);
}

static void start_call(asker_t *asker) {
    const tb_str_t text = tb_buf_str(&asker->call);
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *call = tb_json_read_stored(pool, text, 1, &err);
    const size_t at = tb_mcp_offer_find(&state.offer, tb_json_get_string(call, "name"));
    const tb_str_t input = tb_json_get_span(call, "input");
    tb_pool_free(pool);
    tb_mcp_server_t *server = at < state.offer.count ? find_server(state.offer.owners[at]) : NULL;
    if (server) {
        tb_mcp_call(server, &state.offer.tools[at], input, state.conf->sidecar.mcp_timeout,
                    on_called, asker);
        return;
    }
    tb_buf_t result = {0};
    tb_mcp_error_put(&result, "There is no tool of that name.");
    on_called(asker, tb_buf_str(&result));
    tb_buf_free(&result);
}

static void send_list(asker_t *asker) {
    tb_buf_t list = {0};
    TB_JSON_DOCUMENT (&list)
        tb_tools_put(&list, state.offer.tools, state.offer.count);
    const bool is_known = tb_str_eq(tb_buf_str(&list), tb_buf_str(&state.sent));
    answer(asker, TB_IPC_MCP_TOOLS, is_known ? TB_STR("") : tb_buf_str(&list));
    tb_buf_free(&state.sent);
    state.sent = list;
}

static void serve_waiting(void *unused) {
    (void)unused;
    bool is_ready = tb_list_first(&state.waiting) != NULL;
    for (size_t i = 0; i < state.server_count; i++)
        is_ready = is_ready && !state.servers[i]->is_awaited;
    if (!is_ready)
        return;
    tb_mcp_offer_make(&state.offer, state.servers, state.server_count);
    TB_LIST_EACH (link, &state.waiting) {
        asker_t *asker = TB_OWNER(link, asker_t, link);
        tb_list_remove(link);
        (asker->call.len > 0 ? start_call : send_list)(asker);
    }
}

/* A call waits too if this worker started in the middle of a turn, and has no list yet. */
static void on_request(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    asker_t *asker = tb_alloc(sizeof *asker);
    *asker = (asker_t){.id = msg->id, .link_number = state.link_number};
    tb_buf_add(&asker->call, msg->body);
    if (msg->type == TB_IPC_MCP_CALL && state.offer.pool) {
        start_call(asker);
        return;
    }
    tb_list_append(&state.waiting, &asker->link);
    refresh_servers();
}

/* ---- The worker ---- */

static void drop_waiting(void) {
    state.link_number++;
    TB_LIST_EACH (link, &state.waiting) {
        tb_list_remove(link);
        answer(TB_OWNER(link, asker_t, link), TB_IPC_MCP_TOOLS, TB_STR(""));
    }
}

static void link_peer(tb_worker_id_t peer, int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_MCP_LIST] = {.handle = on_request},
        [TB_IPC_MCP_CALL] = {on_request, .min_len = 2, .max_len = TB_MCP_CALL_MAX},
    };
    (void)peer;
    drop_waiting();
    tb_buf_free(&state.sent);
    tb_worker_link(&state.peer, fd, routes);
}

static void stop(void *unused) {
    (void)unused;
    tb_loop_stop();
}

static void drain(void) {
    drop_waiting();
    release_servers();
    tb_timer_set(state.farewell, FAREWELL_LIMIT);
    tb_mcp_exchange_flush(stop);
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    (void)err;
    tb_guard_memory();
    state.conf = conf;
    tb_list_init(&state.waiting);
    state.timer = tb_timer_new(serve_waiting, NULL);
    state.farewell = tb_timer_new(stop, NULL);
    return true;
}

static void reload(const tb_conf_t *conf) {
    state.conf = conf;
}

const tb_worker_t tb_mcp_worker = {
    .name = "mcp", .start = start, .reload = reload, .link = link_peer, .drain = drain};
