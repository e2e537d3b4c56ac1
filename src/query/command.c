#include "query/command.h"

#include "core/file.h"
#include "core/socket.h"
#include "process/control.h"
#include "process/lock.h"
#include "process/process.h"
#include "query/indexer.h"

#include <unistd.h>

#define MASTER_LIMIT (10 * TB_SECOND)
#define SUCCESSOR_LIMIT                                                                            \
    (7 * TB_SECOND) /* Longer than the master waits to start a worker again.                       \
                     */
#define SUCCESSOR_PAUSE_US 50000
#define TRIES_MAX 3

static struct {
    char pid_file[TB_PATH_SIZE];
    tb_ipc_t *worker;
    bool has_lost_worker;
    bool has_ended; /* The request, with `status` and `text`. */
    tb_query_status_t status;
    tb_buf_t text;
} state;

static void on_reply(void *unused, tb_query_status_t status, tb_str_t text) {
    (void)unused;
    if (state.has_ended)
        return;
    state.has_ended = true;
    state.status = status;
    tb_buf_add(&state.text, text);
}

static void on_worker_reply(void *unused, const tb_ipc_msg_t *msg) {
    on_reply(unused, (tb_query_status_t)msg->body.ptr[0], tb_str_skip(msg->body, 1));
}

static void on_worker_gone(void *unused, const char *broken_rule) {
    (void)broken_rule;
    state.has_lost_worker = !state.has_ended;
    on_reply(unused, TB_QUERY_UNAVAILABLE,
             TB_STR("the query worker ended before it answered; run this again"));
}

static void connect_to_worker(void) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_QUERY_REPLY] = {on_worker_reply, 1, 1 + TB_QUERY_ANSWER_MAX},
    };
    int ends[2];
    if (!tb_socket_pair(ends))
        return;
    const tb_ipc_msg_t message = {TB_IPC_QUERY_SOCKET, .has_fd = true, .fd = ends[1]};
    if (tb_control_send_command(state.pid_file, &message, MASTER_LIMIT, NULL, &(tb_err_t){0}))
        state.worker = tb_ipc_open(ends[0], routes, on_worker_gone, NULL);
    else
        tb_close(ends[0]);
}

static bool open_files(const char *dir, tb_err_t *err) {
    if (state.pid_file[0] && tb_lock_history_is_held(dir))
        connect_to_worker();
    return state.worker || tb_process_become_owner(dir, err);
}

bool tb_query_command_open(const char *conf_path, tb_err_t *err) {
    char dir[TB_PATH_SIZE], postgres_file[TB_PATH_SIZE];
    if (!tb_conf_history_dir(conf_path, dir, err) ||
        !tb_conf_postgres_file(conf_path, postgres_file, err) ||
        !tb_conf_pid_file(conf_path, state.pid_file, err))
        return false;
    tb_query_configure(dir, postgres_file, NULL);
    if (tb_query_has_database())
        return true; /* Any number of processes can use that, and its index. */
    return open_files(dir, err);
}

bool tb_query_command_open_dir(const char *dir, tb_err_t *err) {
    const tb_history_user_t user = tb_lock_history_user(dir);
    memcpy(state.pid_file, user.pid_file, sizeof state.pid_file);
    tb_query_configure(dir, "", NULL);
    return open_files(dir, err);
}

static bool has_ended(void) {
    return state.has_ended;
}

static void ask_once(tb_str_t request) {
    state.has_ended = state.has_lost_worker = false;
    state.text.len = 0;
    if (request.len > TB_QUERY_REQUEST_MAX)
        on_reply(NULL, TB_QUERY_INVALID, TB_STR("the arguments are too long"));
    else if (state.worker)
        tb_ipc_send(state.worker, &(tb_ipc_msg_t){TB_IPC_QUERY, .body = request});
    else
        tb_query_start(TB_ASKER_COMMAND, request, on_reply, NULL);
    tb_loop_run_until(has_ended, state.worker ? TB_QUERY_COMMAND_LIMIT : TB_CONTROL_WAIT_MAX);
    on_reply(NULL, TB_QUERY_UNAVAILABLE,
             TB_STR("the query worker did not answer in time; see the process log"));
}

/* If none comes, the link that has ended stays, so that nothing runs in this process unasked. */
static bool connect_to_successor(void) {
    tb_ipc_t *ended = state.worker;
    const tb_ms_t deadline = tb_clock_now() + SUCCESSOR_LIMIT;
    while (state.worker == ended && tb_clock_now() < deadline &&
           tb_lock_history_is_held(tb_query_history_dir())) {
        usleep(SUCCESSOR_PAUSE_US);
        connect_to_worker();
    }
    if (state.worker == ended)
        return false;
    tb_ipc_close(ended);
    return true;
}

const tb_json_t *tb_query_command_ask(tb_pool_t *pool, tb_str_t request, tb_err_t *err) {
    ask_once(request);
    for (int tries = 1; state.has_lost_worker && tries < TRIES_MAX && connect_to_successor();
         tries++)
        ask_once(request);
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&state.text));
    if (state.status == TB_QUERY_OK)
        return tb_json_read_stored(pool, text, TB_JSON_DOCUMENT_DEPTH_MAX, err);
    tb_err_set(err, "%s", text.ptr);
    return NULL;
}

void tb_query_command_close(void) {
    tb_indexer_stop();
    tb_query_end_all();
    tb_ipc_close(state.worker);
    state.worker = NULL;
    tb_buf_free(&state.text);
}
