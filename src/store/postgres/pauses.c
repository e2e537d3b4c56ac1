#include "store/postgres/pauses.h"

#include "store/postgres/limit_files.h"
#include "store/postgres/session.h"

static bool owes_list;

static bool send_list(tb_err_t *err) {
    tb_buf_t names = {0};
    owes_list = !tb_pg_read_pauses(tb_pg_session(), &names, err);
    if (!owes_list)
        tb_ipc_send(*tb_pg_worker_server(),
                    &(tb_ipc_msg_t){TB_IPC_SHARED_PAUSES, .body = tb_buf_str(&names)});
    tb_buf_free(&names);
    return !owes_list;
}

static void refresh(void) {
    send_list(&(tb_err_t){0});
}

static void on_notified(tb_str_t detail) {
    (void)detail;
    refresh();
}

static void on_heartbeat(void) {
    if (owes_list)
        refresh();
}

static bool check(tb_err_t *err) {
    return !owes_list || send_list(err);
}

static bool store(const tb_client_command_t *command, tb_err_t *err) {
    static const tb_pg_statement_t resume = {.sql = "SELECT resume_client($1)"};
    char name[TB_CLIENT_NAME_SIZE] = "";
    tb_str_copy(name, sizeof name, tb_client_command_name(command));
    if (!tb_client_name_valid(tb_str(name)))
        return tb_fail(err, "that is no client's name");
    if (command->action == TB_CLIENT_PAUSE)
        return tb_pg_add_pauses(tb_pg_session(), (tb_str_t){name, sizeof name}, NULL, err);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(name));
    return tb_pg_do(tb_pg_session(), &resume, &params, err);
}

/* A change that failed is not tried again, since it could undo a later one of another replica. */
static void on_pause_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_err_t err;
    const bool ok = store((const tb_client_command_t *)msg->body.ptr, &err);
    owes_list |= !ok;
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){TB_IPC_PAUSE_REPLY, .id = msg->id,
                                                        .body = tb_str(ok ? "" : err.text)});
}

static void start(const tb_conf_t *conf) {
    static const tb_pg_observer_t observer = {
        .began = refresh, .heartbeat = on_heartbeat, .topic = "pauses", .notified = on_notified};
    (void)conf;
    tb_pg_session_observe(&observer);
}

static const tb_pg_route_t server_routes[] = {
    {TB_IPC_PAUSE_WRITE, {on_pause_write, TB_ROUTE_OF(tb_client_command_t)}},
    {0},
};

const tb_pg_part_t tb_pg_pauses_part = {
    .start = start,
    .server_linked = refresh,
    .check = check,
    .server_routes = server_routes,
};
