#include "store/worker.h"

#include "conf/memory_default.h"
#include "core/guard.h"
#include "store/answers.h"
#include "store/budget_file.h"
#include "store/checkpointer.h"
#include "store/eraser.h"
#include "store/granted_dirs.h"
#include "store/health.h"
#include "store/import_link.h"
#include "store/inbox_changes.h"
#include "store/inbox_db.h"
#include "store/log_requests.h"
#include "store/log_syncs.h"
#include "store/pause_file.h"
#include "store/protocol.h"
#include "store/quota.h"
#include "store/retention.h"
#include "store/spending_file.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

static struct {
    char dir[TB_PATH_SIZE];
    tb_ipc_t *server, *query;
    tb_budget_file_t *budgets;
    tb_spending_file_t *spending;
    tb_answers_t *answers;
    tb_inbox_db_t *inbox;
    tb_buf_t inbox_contents; /* While the server reads them in parts. */
    tb_pause_file_t pauses;
    tb_quota_t quota;
    tb_eraser_t eraser;
    tb_retention_t *retention;
} state;

static void on_erase(void *unused, const tb_ipc_msg_t *msg) {
    const tb_ms_t began = tb_clock_now();
    const tb_erasure_kind_t kind = (tb_erasure_kind_t)msg->body.ptr[0];
    size_t count = (msg->body.len - 1) / sizeof(tb_erasure_target_t);
    tb_erasure_target_t *targets = tb_alloc(count * sizeof *targets);
    memcpy(targets, msg->body.ptr + 1, count * sizeof *targets);
    tb_log_requests_sync_all(unused);
    for (size_t i = 0; i < count; i++) {
        if (!tb_conversation_id_valid(
                (tb_str_t){targets[i].id, strnlen(targets[i].id, TB_CONVERSATION_SIZE)}))
            tb_die("the server named a conversation that cannot exist");
        tb_log_requests_forget(targets[i].id);
    }
    if (kind == TB_ERASE_IF_IDLE)
        count = tb_retention_confirm(state.retention, targets, count);
    tb_err_t err;
    const bool ok = tb_eraser_erase(&state.eraser, kind, targets, count, &err);
    free(targets);
    if (!ok)
        tb_granted_dirs_explain(&err);
    if (!ok && kind == TB_ERASE_IF_IDLE)
        tb_log(TB_ERROR, "history.retention_days cannot erase a conversation: %s", err.text);
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_LOGS_ERASED, .body = tb_str(ok ? "" : err.text)});
    tb_retention_rest(state.retention, tb_clock_now() - began);
}

static void on_lookup(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_answers_find(state.answers, msg->id, msg->body);
}

static void on_found(uint64_t id, const char *conversation) {
    tb_lookup_reply_t found = {.has_failed = !conversation};
    tb_str_copy(found.conversation, sizeof found.conversation, tb_str(conversation));
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_LOOKUP_REPLY, .id = id, .body = TB_BYTES_OF(found)});
}

static void on_spent(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_spent_t spent;
    if (tb_spent_decode(msg->body, &spent))
        tb_budget_file_put(state.budgets, &spent);
    tb_log_syncs_note_totals();
}

static void on_spending_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    tb_spending_file_send_totals(state.spending);
}

static void on_spending_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_spending_change_t change;
    memcpy(&change, msg->body.ptr, sizeof change);
    tb_spending_file_put(state.spending, &change);
    tb_log_syncs_note_totals();
}

static void on_pause_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_client_command_t *command = (const tb_client_command_t *)msg->body.ptr;
    tb_err_t err = {0};
    if (!tb_pause_file_set(&state.pauses, tb_client_command_name(command),
                           command->action == TB_CLIENT_PAUSE, &err))
        tb_granted_dirs_explain(&err);
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_PAUSE_REPLY, .id = msg->id, .body = tb_str(err.text)});
}

static void refuse_inbox_request(const tb_ipc_msg_t *msg, tb_err_t *err) {
    tb_granted_dirs_explain(err);
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_REFUSED, .id = msg->id, .body = tb_str(err->text)});
}

static void on_inbox_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_err_t err;
    if (tb_inbox_read_offset(msg) == 0) {
        state.inbox_contents.len = 0;
        if (!tb_inbox_db_read(state.inbox, &state.inbox_contents, &err)) {
            refuse_inbox_request(msg, &err);
            return;
        }
    }
    tb_inbox_send_part(state.server, msg, &state.inbox_contents);
}

static void on_inbox_fetch(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_buf_t value = {0};
    tb_err_t err;
    if (tb_inbox_db_fetch(state.inbox, msg->body, &value, &err))
        tb_ipc_send(state.server,
                    &(tb_ipc_msg_t){TB_IPC_INBOX_VALUE, .id = msg->id, .body = tb_buf_str(&value)});
    else
        refuse_inbox_request(msg, &err);
    tb_buf_free(&value);
}

static void on_inbox_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_err_t err;
    if (tb_inbox_db_write(state.inbox, msg->body, &err))
        tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_DONE, .id = msg->id});
    else
        refuse_inbox_request(msg, &err);
}

static void on_probe(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    tb_err_t err;
    const bool ok = tb_store_health_check(state.dir, &state.quota, &err);
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_PROBE_REPLY, .body = tb_str(ok ? "" : err.text)});
}

static const tb_ipc_route_t server_routes[TB_IPC_COUNT] = {
    [TB_IPC_PROBE] = {on_probe},
    [TB_IPC_INBOX_READ] = {on_inbox_read, 0, sizeof(uint64_t)},
    [TB_IPC_INBOX_FETCH] = {on_inbox_fetch, 1, TB_INBOX_KEY_SIZE},
    [TB_IPC_INBOX_WRITE] = {on_inbox_write, 1, TB_INBOX_CHANGES_MAX},
    [TB_IPC_SPENT] = {on_spent, TB_ROUTE_OF(tb_spent_t)},
    [TB_IPC_SPENDING_READ] = {on_spending_read},
    [TB_IPC_SPENDING_WRITE] = {on_spending_write, TB_ROUTE_OF(tb_spending_change_t)},
    [TB_IPC_READ] = {tb_log_requests_on_request, TB_ROUTE_OF(tb_log_request_t)},
    [TB_IPC_APPEND] = {tb_log_requests_on_request, sizeof(tb_log_request_t), TB_LOG_MESSAGE_MAX},
    [TB_IPC_PAUSE_WRITE] = {on_pause_write, TB_ROUTE_OF(tb_client_command_t)},
    [TB_IPC_SAVE_POINT] = {tb_log_requests_on_save_point, sizeof(tb_log_request_t),
                           sizeof(tb_log_request_t) + TB_POINT_MESSAGE_MAX},
    [TB_IPC_CLOSE] = {tb_log_requests_on_request, TB_ROUTE_OF(tb_log_request_t)},
    [TB_IPC_ERASE_LOGS] = {on_erase, 1 + sizeof(tb_erasure_target_t), 1 + TB_ERASURE_TARGETS_SIZE},
    [TB_IPC_LOOKUP] = {on_lookup, sizeof(tb_answer_key_t),
                       TB_ANSWER_KEYS_MAX * sizeof(tb_answer_key_t)},
};

static void link_server(int fd) {
    tb_log_requests_forget_all();
    tb_answers_drop_lookups(state.answers);
    /* The inbox is read from disk again. It may hold changes in memory that failed to be stored,
     * and those were never acknowledged. */
    tb_inbox_db_free(state.inbox);
    state.inbox = tb_inbox_db_new(state.dir);
    tb_worker_link(&state.server, fd, server_routes);
    tb_ipc_pace_requests(state.server);
    tb_retention_restart(state.retention);
    if (state.pauses.names.len > 0)
        tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_PAUSED_CLIENTS,
                                                  .body = tb_buf_str(&state.pauses.names)});
    size_t count;
    const tb_spent_t *totals = tb_budget_file_totals(state.budgets, &count);
    for (size_t i = 0; i < count; i++)
        tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_SPENT, .body = TB_BYTES_OF(totals[i])});
}

static const tb_ipc_route_t query_routes[TB_IPC_COUNT] = {
    [TB_IPC_CHECKPOINT] = {tb_checkpointer_on_write},
};

static void link_peer(tb_worker_id_t peer, int fd) {
    if (peer == TB_WORKER_QUERY) {
        tb_checkpointer_drop_requests(&state.query);
        tb_worker_link(&state.query, fd, query_routes);
    } else {
        link_server(fd);
    }
}

static void on_import_socket(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_import_link_open(msg->fd, &(tb_import_target_t){.dir = state.dir,
                                                       .checkpoints = tb_checkpointer_checkpoints(),
                                                       .quota = &state.quota,
                                                       .spending = state.spending,
                                                       .budgets = state.budgets,
                                                       .pauses = &state.pauses,
                                                       .answers = state.answers,
                                                       .server = &state.server});
}

static void on_history_lock(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_granted_dirs_keep_lock(msg->fd);
}

static void finish(void) {
    tb_import_links_close();
    tb_log_requests_stop();
    tb_sync_pool_stop();
    tb_checkpointer_stop();
    tb_budget_file_close(state.budgets);
    tb_spending_file_free(state.spending);
    tb_answers_free(state.answers);
    tb_inbox_db_free(state.inbox);
    tb_buf_free(&state.inbox_contents);
    tb_pause_file_close(&state.pauses);
    tb_quota_set(&state.quota, 0);
    tb_retention_free(state.retention);
    tb_erasure_plan_free(&state.eraser.plan);
}

static void configure(const tb_conf_t *conf) {
    tb_line_limit_memory(tb_memory_part(conf->max_memory_mib, TB_PART_LOG_WORKER));
    tb_quota_set(&state.quota, conf->history.max_mib);
    tb_retention_set_days(state.retention, conf->history.retention_days);
    tb_checkpointer_configure();
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    if (!tb_granted_dirs_check_lock(conf->history.dir, err) ||
        !tb_pause_file_open(&state.pauses, conf->history.dir, err))
        return false;
    if (!tb_sync_pool_start(err))
        return false;
    /* A limit on file sizes is then a failed write, as a full disk is. */
    signal(SIGXFSZ, SIG_IGN);
    memcpy(state.dir, conf->history.dir, sizeof state.dir);
    state.retention = tb_retention_new(state.dir, &state.server);
    static const tb_checkpointer_handlers_t handlers = {.is_loaded = tb_log_requests_is_loaded,
                                                        .sync_appends = tb_log_requests_sync_all,
                                                        .unload = tb_log_requests_unload};
    tb_checkpointer_start(state.dir, &handlers);
    configure(conf);
    tb_importer_clean_up(state.dir);
    state.budgets = tb_budget_file_open(state.dir);
    state.spending = tb_spending_file_new(state.dir, &state.server);
    state.answers = tb_answers_new(state.dir, on_found);
    state.inbox = tb_inbox_db_new(state.dir);
    tb_log_requests_start(&(tb_log_requests_parts_t){.dir = state.dir,
                                                     .server = &state.server,
                                                     .quota = &state.quota,
                                                     .eraser = &state.eraser,
                                                     .budgets = state.budgets,
                                                     .spending = state.spending,
                                                     .answers = state.answers});
    state.eraser = (tb_eraser_t){state.dir, .is_sidecar = conf->mode == TB_MODE_SIDECAR,
                                 .checkpoints = tb_checkpointer_checkpoints(),
                                 .answers = state.answers, .inbox = &state.inbox};
    tb_err_t failure;
    if (!tb_eraser_finish(&state.eraser, &failure))
        tb_log(TB_ERROR, "%s", failure.text);
    return true;
}

static bool confine(tb_err_t *err) {
    tb_guard_memory(); /* A reload may bring a signing key. */
    return tb_granted_dirs_confine(state.dir, err);
}

const tb_worker_t tb_log_worker = {
    .name = "log",
    .start = start,
    .reload = configure,
    .confine = confine,
    .link = link_peer,
    .finish = finish,
    .routes[TB_IPC_HISTORY_LOCK] = {on_history_lock, .has_fd = true},
    .routes[TB_IPC_IMPORT_SOCKET] = {on_import_socket, .has_fd = true},
    .routes[TB_IPC_SIGNING_KEY] = {tb_checkpointer_on_key, .has_fd = true},
    .routes[TB_IPC_LOG_COMMAND] = {tb_checkpointer_on_command, TB_ROUTE_OF(tb_log_command_t)},
};
