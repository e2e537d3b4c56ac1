#include "archive/writer_link.h"

#include "core/file.h"
#include "core/loop.h"
#include "core/socket.h"
#include "process/control.h"
#include "process/lock.h"
#include "store/postgres/importer.h"
#include "store/protocol.h"

#include <stdlib.h>

struct tb_writer_link {
    tb_buf_t answer;

    /* To an instance. */
    tb_ipc_t *ipc;
    tb_timer_t *deadline;
    bool has_failed;
    tb_err_t failure;

    /* To the files. */
    tb_history_lock_t *lock;
    tb_import_target_t target;
    tb_quota_t quota;
    tb_pause_file_t pauses;
    tb_importer_t *importer;

    /* To a database. */
    tb_pg_command_t *database;
    tb_pg_importer_t *database_importer;
};

/* ---- A running instance ---- */

static void fail(tb_writer_link_t *link, tb_str_t cause) {
    if (!link->has_failed)
        tb_str_copy(link->failure.text, sizeof link->failure.text, cause);
    link->has_failed = true;
    tb_loop_stop();
}

static void on_reply(void *ctx, const tb_ipc_msg_t *msg) {
    tb_writer_link_t *link = ctx;
    if (msg->type == TB_IPC_REFUSED)
        fail(link, msg->body);
    tb_buf_add(&link->answer, msg->body);
    tb_loop_stop();
}

static void on_ended(void *link, const char *broken_rule) {
    (void)broken_rule;
    fail(link, TB_STR("the log worker ended before it answered; see the process log"));
}

static void on_deadline(void *link) {
    fail(link, TB_STR("the log worker did not answer in time; check the history's volume"));
}

static bool ask(tb_writer_link_t *link, const tb_ipc_msg_t *request, tb_err_t *err) {
    if (!link->has_failed) {
        tb_timer_set(link->deadline, TB_STORE_REPLY_LIMIT);
        tb_ipc_send(link->ipc, request);
        tb_loop_run();
    }
    return !link->has_failed || tb_fail(err, "%s", link->failure.text);
}

tb_writer_link_t *tb_writer_link_to_instance(const char *conf_path, tb_err_t *err) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_DONE] = {on_reply, .max_len = TB_MIB},
        [TB_IPC_REFUSED] = {on_reply, .max_len = sizeof(tb_err_t)},
    };
    char pid_file[TB_PATH_SIZE];
    int ends[2];
    if (!tb_conf_pid_file(conf_path, pid_file, err) ||
        !(tb_socket_pair(ends) || tb_fail_errno(err, "cannot make a socket")))
        return NULL;
    const tb_ipc_msg_t command = {TB_IPC_IMPORT_SOCKET, .has_fd = true, .fd = ends[1]};
    if (!tb_control_send_command(pid_file, &command, TB_STORE_REPLY_LIMIT, NULL, err)) {
        tb_close(ends[0]);
        return NULL;
    }
    tb_writer_link_t *link = tb_alloc(sizeof *link);
    link->ipc = tb_ipc_open(ends[0], routes, on_ended, link);
    link->deadline = tb_timer_new(on_deadline, link);
    return link;
}

/* ---- The files ---- */

tb_writer_link_t *tb_writer_link_to_files(const tb_conf_t *conf, tb_err_t *err) {
    static tb_ipc_t *const no_server = NULL;
    const char *dir = conf->history.dir;
    tb_writer_link_t *link = tb_alloc(sizeof *link);
    link->target = (tb_import_target_t){dir, .quota = &link->quota, .pauses = &link->pauses,
                                        .server = &no_server};
    if (!(link->lock = tb_lock_history(dir, err)) || !tb_pause_file_open(&link->pauses, dir, err) ||
        !(link->target.checkpoints =
              tb_checkpoints_open(dir, conf->history.signing_key_file, err))) {
        tb_writer_link_close(link);
        return NULL;
    }
    tb_quota_set(&link->quota, conf->history.max_mib);
    link->target.spending = tb_spending_file_new(dir, &no_server);
    link->target.budgets = tb_budget_file_open(dir);
    link->importer = tb_importer_new(&link->target);
    return link;
}

/* ---- A database ---- */

tb_writer_link_t *tb_writer_link_to_database(const char *conf_path, tb_err_t *err) {
    tb_pg_command_t *database = tb_pg_command_open(conf_path, err);
    if (!database)
        return NULL;
    tb_writer_link_t *link = tb_alloc(sizeof *link);
    link->database = database;
    link->database_importer = tb_pg_importer_new(database);
    return link;
}

/* ---- Any of them ---- */

void tb_writer_link_close(tb_writer_link_t *link) {
    if (!link)
        return;
    tb_ipc_close(link->ipc);
    tb_timer_free(link->deadline);
    if (link->importer) {
        tb_importer_free(link->importer);
        tb_budget_file_close(link->target.budgets);
        tb_spending_file_free(link->target.spending);
    }
    if (link->database)
        tb_pg_importer_free(link->database_importer);
    tb_pg_command_close(link->database);
    tb_checkpoints_close(link->target.checkpoints);
    tb_quota_set(&link->quota, 0);
    tb_pause_file_close(&link->pauses);
    tb_lock_history_release(link->lock);
    tb_buf_free(&link->answer);
    free(link);
}

tb_writer_kind_t tb_writer_link_kind(const tb_writer_link_t *link) {
    if (link->database)
        return TB_WRITER_DATABASE;
    return link->ipc ? TB_WRITER_INSTANCE : TB_WRITER_FILES;
}

bool tb_writer_link_step(tb_writer_link_t *link, tb_import_step_t step, tb_str_t body,
                         tb_err_t *err) {
    link->answer.len = 0;
    if (link->database)
        return tb_pg_importer_step(link->database_importer, step, body, &link->answer, err);
    if (!link->ipc)
        return tb_importer_step(link->importer, step, body, &link->answer, err);
    return ask(link, &(tb_ipc_msg_t){TB_IPC_IMPORT, .id = step, .body = body}, err);
}

tb_str_t tb_writer_link_answer(const tb_writer_link_t *link) {
    return tb_buf_str(&link->answer);
}
