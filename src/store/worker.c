#include "store/worker.h"

#include "core/guard.h"
#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "process/sandbox.h"
#include "store/answers.h"
#include "store/budget_file.h"
#include "store/checkpointer.h"
#include "store/eraser.h"
#include "store/import_link.h"
#include "store/inbox_db.h"
#include "store/pause_file.h"
#include "store/protocol.h"
#include "store/quota.h"
#include "store/retention.h"
#include "store/spending_file.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_logfile_t *file;
    bool has_expectation; /* `file` has been told what its checkpoint says. */
    tb_link_t unsynced;
    uint64_t request_id; /* Of the latest request. A reply stands for the earlier ones too. */
    uint64_t writer;     /* Of the latest append of format 2. */
    bool has_failed;     /* Since that writer's first append. */
} open_log_t;

typedef struct {
    char path[sizeof TB_CLIENTS_DIR + TB_CLIENT_NAME_SIZE + sizeof TB_CONVERSATIONS_DIR];
    tb_log_dir_t known;
} subdirectory_t;

/* A directory that the sandbox lets us use. The permission belongs to the directory itself, not to
 * its path. */
typedef struct {
    char path[PATH_MAX];
    struct stat granted; /* All 0 if there was none. */
} granted_dir_t;

static struct {
    char dir[TB_PATH_SIZE];
    granted_dir_t history, conversations, clients; /* Empty until we are confined. */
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
    tb_map_t subdirectories; /* By their paths in the history directory. */
    tb_map_t logs;
    size_t log_count;
    tb_list_t unsynced;
    tb_timer_t *sync_timer;
} state;

static bool has_moved(const granted_dir_t *dir) {
    struct stat now = {0};
    if (stat(dir->path, &now) != 0 && errno != ENOENT)
        return false;
    return now.st_dev != dir->granted.st_dev || now.st_ino != dir->granted.st_ino;
}

static bool is_moved_link(const granted_dir_t *dir) {
    struct stat status;
    return lstat(dir->path, &status) == 0 && S_ISLNK(status.st_mode) && has_moved(dir);
}

/* If a granted directory was replaced, Landlock refuses the new one with EACCES. That reads as a
 * problem of permissions, but no chmod would help, so this replaces the error. */
static void explain_moved_dir(tb_err_t *err) {
    const granted_dir_t *moved = has_moved(&state.history)             ? &state.history
                                 : is_moved_link(&state.conversations) ? &state.conversations
                                 : is_moved_link(&state.clients)       ? &state.clients
                                                                       : NULL;
    if (moved)
        tb_err_set(err, "%s was removed or replaced while in use; restart tightbeam", moved->path);
}

static void forget(open_log_t *log) {
    tb_map_remove(&state.logs, log);
    state.log_count--;
    tb_logfile_free(log->file);
    free(log);
}

static tb_log_dir_t *find_subdirectory(tb_str_t path) {
    subdirectory_t wanted = {0};
    tb_str_copy(wanted.path, sizeof wanted.path, path);
    subdirectory_t *found = tb_map_get(&state.subdirectories, wanted.path);
    if (!found) {
        for (size_t i = 0; i < path.len; i++)
            wanted.known.own_parents += path.ptr[i] == '/';
        *(found = tb_alloc(sizeof *found)) = wanted;
        tb_map_add(&state.subdirectories, found);
    }
    return &found->known;
}

static tb_logfile_t *new_file(const char *name) {
    char path[PATH_MAX];
    tb_log_path(path, state.dir, name);
    tb_logfile_t *file = tb_logfile_new(path);
    const char *inside = path + strlen(state.dir) + 1, *slash = strrchr(inside, '/');
    if (slash)
        tb_logfile_share_dir(file, find_subdirectory((tb_str_t){inside, (size_t)(slash - inside)}));
    return file;
}

/* The log's next request starts from what is on disk. */
static void read_afresh(open_log_t *log) {
    tb_logfile_free(log->file);
    log->file = new_file(log->name);
    log->has_expectation = false;
}

static void note_failure(open_log_t *log) {
    tb_list_remove(&log->unsynced);
    if (tb_logfile_has_leftovers(log->file))
        tb_checkpointer_catch_up();
    read_afresh(log);
    log->has_failed = true;
}

/* One step of reading the log, which must agree with its newest checkpoint. */
static tb_log_status_t read_step(open_log_t *log, uint64_t after, tb_buf_t *out, tb_err_t *err) {
    if (tb_logfile_is_read(log->file))
        return TB_LOG_DONE;
    tb_checkpoints_t *checkpoints = tb_checkpointer_checkpoints();
    if (!log->has_expectation) {
        if (!tb_eraser_allows_log(&state.eraser, log->name, err))
            return TB_LOG_FAILED;
        tb_checkpoint_entry_t entry;
        if (!tb_checkpoints_find(checkpoints, log->name, &entry, err))
            return TB_LOG_FAILED;
        tb_logfile_expect(log->file, &entry.tip);
        log->has_expectation = true;
    }
    const tb_log_status_t status = tb_logfile_read(log->file, after, out, err);
    const tb_log_tip_t tip = tb_logfile_tip(log->file);
    if (status != TB_LOG_DONE || tip.lines == 0)
        return status;
    /* The sweep may have come to this log since the first step. */
    tb_checkpoint_entry_t newest;
    if (!tb_checkpoints_find(checkpoints, log->name, &newest, err))
        return TB_LOG_FAILED;
    if (tip.lines > newest.tip.lines) {
        tb_checkpoints_note_unknown_lines(checkpoints, log->name, &tip, false);
        tb_checkpointer_write_soon();
    }
    return TB_LOG_DONE;
}

/* `message` starts with room for the reply's header, and is freed. */
static void reply(open_log_t *log, tb_log_status_t status, tb_buf_t *message, const tb_err_t *err) {
    tb_log_reply_t header = {.status = status, .chain = tb_logfile_chain(log->file)};
    memcpy(header.name, log->name, sizeof log->name);
    const bool failed = status != TB_LOG_DONE && status != TB_LOG_MORE;
    if (failed) {
        tb_err_t cause = *err;
        if (status == TB_LOG_FAILED)
            explain_moved_dir(&cause);
        header.cause_len = strlen(cause.text);
        tb_buf_puts(message, cause.text);
    }
    memcpy(message->data, &header, sizeof header);
    tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_LOG_REPLY, .id = log->request_id,
                                              .body = tb_buf_str(message)});
    tb_buf_free(message);
    if (failed)
        note_failure(log);
}

static tb_buf_t new_reply(void) {
    tb_buf_t message = {0};
    tb_buf_reserve(&message, sizeof(tb_log_reply_t));
    message.len = sizeof(tb_log_reply_t);
    return message;
}

static void acknowledge(open_log_t *log, tb_log_status_t status, const tb_err_t *err) {
    tb_buf_t message = new_reply();
    reply(log, status, &message, err);
}

static bool sync_log(const open_log_t *log, tb_err_t *err) {
    if (!tb_logfile_sync(log->file, err))
        return false;
    const tb_log_tip_t tip = tb_logfile_tip(log->file);
    tb_checkpoints_note_append(tb_checkpointer_checkpoints(), log->name, &tip);
    tb_checkpointer_write_soon();
    return true;
}

static void sync_all(void *unused) {
    (void)unused;
    const bool has_many = tb_list_first(&state.unsynced) != tb_list_last(&state.unsynced);
    if (has_many)
        TB_LIST_EACH (link, &state.unsynced)
            tb_logfile_start_sync(TB_OWNER(link, open_log_t, unsynced)->file);
    tb_budget_file_flush(state.budgets);
    tb_spending_file_flush(state.spending);
    tb_answers_flush(state.answers);
    TB_LIST_EACH (link, &state.unsynced) {
        open_log_t *log = TB_OWNER(link, open_log_t, unsynced);
        tb_list_remove(link);
        tb_err_t err;
        acknowledge(log, sync_log(log, &err) ? TB_LOG_DONE : TB_LOG_FAILED, &err);
    }
}

/* A log that is forgotten is read again when the server next names it, as after a restart. */
static void make_room(void) {
    if (state.log_count < TB_LOGS_KEPT_MAX)
        return;
    sync_all(NULL);
    forget(tb_map_any(&state.logs));
}

/* The server parses what agents send, so the names that it gives are checked again here. */
static open_log_t *find_log(const tb_ipc_msg_t *msg, tb_log_request_t *request) {
    memcpy(request, msg->body.ptr, sizeof *request);
    request->chain.hash.hex[sizeof request->chain.hash.hex - 1] = '\0';
    if (!tb_log_name_valid((tb_str_t){request->name, strnlen(request->name, sizeof request->name)}))
        tb_die("the server named a conversation that cannot exist");
    open_log_t *log = tb_map_get(&state.logs, request->name);
    if (!log) {
        make_room();
        log = tb_alloc(sizeof *log);
        memcpy(log->name, request->name, sizeof log->name);
        log->file = new_file(log->name);
        tb_map_add(&state.logs, log);
        state.log_count++;
    }
    return log;
}

/* Replies to the appends that wait for a sync, before a request that cannot share their reply. */
static void settle(const open_log_t *log) {
    if (log->unsynced.next)
        sync_all(NULL);
}

static bool is_loaded(const char *name) {
    const open_log_t *log = tb_map_get(&state.logs, name);
    return log && tb_logfile_is_read(log->file);
}

static void unload(const char *name) {
    open_log_t *log = tb_map_get(&state.logs, name);
    if (log) {
        settle(log);
        read_afresh(log);
    }
}

static void on_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_log_request_t request;
    open_log_t *log = find_log(msg, &request);
    settle(log);
    log->request_id = msg->id;
    tb_buf_t message = new_reply();
    tb_err_t err;
    reply(log, read_step(log, request.lines, &message, &err), &message, &err);
}

/* The sync waits until the messages that have already arrived are written too. */
static void sync_soon(void) {
    if (!tb_list_first(&state.unsynced))
        tb_timer_set(state.sync_timer, 0);
}

static tb_log_status_t write_records(open_log_t *log, const tb_log_request_t *request,
                                     tb_str_t records, tb_err_t *err) {
    if (!tb_checkpoints_prepare(tb_checkpointer_checkpoints(), err))
        return TB_LOG_FAILED;
    tb_log_status_t status;
    while ((status = read_step(log, UINT64_MAX, NULL, err)) == TB_LOG_MORE)
        continue;
    if (status != TB_LOG_DONE)
        return TB_LOG_FAILED;
    if (request->append.number == 0)
        return tb_logfile_write(log->file, request->chain, records, err);
    status = tb_logfile_write_marked(log->file, request->chain, request->append, records, err);
    /* Also for a repeat: the worker that wrote the line may have died before it wrote the keys. */
    if (status == TB_LOG_DONE)
        tb_answers_note(state.answers, log->name, records);
    return status;
}

static void on_append(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_log_request_t request;
    open_log_t *log = find_log(msg, &request);
    if (request.append.number == 0 || request.append.writer != log->writer) {
        settle(log);
        log->writer = request.append.writer;
        log->has_failed = false;
    }
    if (log->has_failed)
        return;
    tb_err_t err;
    const tb_str_t records = tb_str_skip(msg->body, sizeof request);
    const bool fits = tb_quota_take(&state.quota, state.dir, records, &err);
    if (!fits)
        settle(log);
    log->request_id = msg->id;
    const tb_log_status_t status =
        fits ? write_records(log, &request, records, &err) : TB_LOG_FAILED;
    if (status != TB_LOG_DONE) {
        acknowledge(log, status, &err);
    } else if (!log->unsynced.next) {
        sync_soon();
        tb_list_append(&state.unsynced, &log->unsynced);
    }
}

static void on_close(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    open_log_t *log = find_log(msg, &(tb_log_request_t){0});
    settle(log);
    forget(log);
}

static void forget_conversation(const char *id) {
    char router[TB_LOG_NAME_SIZE];
    snprintf(router, sizeof router, "%s" TB_ROUTER_SUFFIX, id);
    for (open_log_t *log;
         (log = tb_map_get(&state.logs, id)) || (log = tb_map_get(&state.logs, router));)
        forget(log);
}

static void on_erase(void *unused, const tb_ipc_msg_t *msg) {
    const tb_ms_t began = tb_clock_now();
    const tb_erasure_kind_t kind = (tb_erasure_kind_t)msg->body.ptr[0];
    size_t count = (msg->body.len - 1) / sizeof(tb_erasure_target_t);
    tb_erasure_target_t *targets = tb_alloc(count * sizeof *targets);
    memcpy(targets, msg->body.ptr + 1, count * sizeof *targets);
    sync_all(unused);
    for (size_t i = 0; i < count; i++) {
        if (!tb_conversation_id_valid(
                (tb_str_t){targets[i].id, strnlen(targets[i].id, TB_CONVERSATION_SIZE)}))
            tb_die("the server named a conversation that cannot exist");
        forget_conversation(targets[i].id);
    }
    if (kind == TB_ERASE_IF_IDLE)
        count = tb_retention_confirm(state.retention, targets, count);
    tb_err_t err;
    const bool ok = tb_eraser_erase(&state.eraser, kind, targets, count, &err);
    free(targets);
    if (!ok)
        explain_moved_dir(&err);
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
    memcpy(&spent, msg->body.ptr, sizeof spent);
    spent.model[TB_NAME_SIZE - 1] = '\0';
    spent.has_budget = msg->body.ptr[offsetof(tb_spent_t, has_budget)] != 0;
    if (tb_is_name(spent.model))
        tb_budget_file_put(state.budgets, &spent);
    sync_soon();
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
    sync_soon();
}

static void on_pause_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_client_command_t *command = (const tb_client_command_t *)msg->body.ptr;
    tb_err_t err = {0};
    if (!tb_pause_file_set(&state.pauses, tb_client_command_name(command),
                           command->action == TB_CLIENT_PAUSE, &err))
        explain_moved_dir(&err);
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_PAUSE_REPLY, .id = msg->id, .body = tb_str(err.text)});
}

static void refuse_inbox_request(const tb_ipc_msg_t *msg, tb_err_t *err) {
    explain_moved_dir(err);
    tb_ipc_send(state.server,
                &(tb_ipc_msg_t){TB_IPC_REFUSED, .id = msg->id, .body = tb_str(err->text)});
}

static void on_inbox_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    uint64_t offset = 0;
    tb_err_t err;
    if (msg->body.len == sizeof offset)
        memcpy(&offset, msg->body.ptr, sizeof offset);
    if (offset == 0) {
        state.inbox_contents.len = 0;
        if (!tb_inbox_db_read(state.inbox, &state.inbox_contents, &err)) {
            refuse_inbox_request(msg, &err);
            return;
        }
    }
    const tb_str_t contents = tb_buf_str(&state.inbox_contents);
    tb_str_t part = tb_str_skip(contents, offset < contents.len ? offset : contents.len);
    if (part.len > TB_INBOX_PART_SIZE)
        part.len = TB_INBOX_PART_SIZE;
    tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_DONE, .id = msg->id, .body = part});
    if (part.len < TB_INBOX_PART_SIZE)
        tb_buf_free(&state.inbox_contents);
}

static void on_inbox_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_err_t err;
    if (tb_inbox_db_write(state.inbox, msg->body, &err))
        tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_DONE, .id = msg->id});
    else
        refuse_inbox_request(msg, &err);
}

static const tb_ipc_route_t server_routes[TB_IPC_COUNT] = {
    [TB_IPC_INBOX_READ] = {on_inbox_read, 0, sizeof(uint64_t)},
    [TB_IPC_INBOX_WRITE] = {on_inbox_write, 1, TB_INBOX_CHANGES_MAX},
    [TB_IPC_SPENT] = {on_spent, TB_ROUTE_OF(tb_spent_t)},
    [TB_IPC_SPENDING_READ] = {on_spending_read},
    [TB_IPC_SPENDING_WRITE] = {on_spending_write, TB_ROUTE_OF(tb_spending_change_t)},
    [TB_IPC_READ] = {on_read, TB_ROUTE_OF(tb_log_request_t)},
    [TB_IPC_APPEND] = {on_append, sizeof(tb_log_request_t), TB_LOG_MESSAGE_MAX},
    [TB_IPC_PAUSE_WRITE] = {on_pause_write, TB_ROUTE_OF(tb_client_command_t)},
    [TB_IPC_CLOSE] = {on_close, TB_ROUTE_OF(tb_log_request_t)},
    [TB_IPC_ERASE_LOGS] = {on_erase, 1 + sizeof(tb_erasure_target_t), 1 + TB_ERASURE_TARGETS_SIZE},
    [TB_IPC_LOOKUP] = {on_lookup, sizeof(tb_answer_key_t),
                       TB_ANSWER_KEYS_MAX * sizeof(tb_answer_key_t)},
};

static void forget_all(void) {
    sync_all(NULL);
    for (open_log_t *log; (log = tb_map_any(&state.logs));)
        forget(log);
}

static void link_server(int fd) {
    forget_all();
    tb_answers_drop_lookups(state.answers);
    /* The inbox is read from disk again. It may hold changes in memory that failed to be stored,
     * and those were never acknowledged. */
    tb_inbox_db_free(state.inbox);
    state.inbox = tb_inbox_db_new(state.dir);
    tb_worker_link(&state.server, fd, server_routes);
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

static void finish(void) {
    tb_import_links_close();
    forget_all();
    tb_checkpointer_stop();
    for (subdirectory_t *each; (each = tb_map_any(&state.subdirectories)); free(each))
        tb_map_remove(&state.subdirectories, each);
    tb_budget_file_close(state.budgets);
    tb_spending_file_free(state.spending);
    tb_answers_free(state.answers);
    tb_inbox_db_free(state.inbox);
    tb_buf_free(&state.inbox_contents);
    tb_pause_file_close(&state.pauses);
    tb_quota_set(&state.quota, 0);
    tb_retention_free(state.retention);
    tb_erasure_plan_free(&state.eraser.plan);
    tb_timer_free(state.sync_timer);
}

static void configure(const tb_conf_t *conf) {
    tb_quota_set(&state.quota, conf->history.max_mib);
    tb_retention_set_days(state.retention, conf->history.retention_days);
    tb_checkpointer_configure();
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    if (!tb_pause_file_open(&state.pauses, conf->history.dir, err))
        return false;
    /* A limit on file sizes is then a failed write, as a full disk is. */
    signal(SIGXFSZ, SIG_IGN);
    memcpy(state.dir, conf->history.dir, sizeof state.dir);
    state.retention = tb_retention_new(state.dir, &state.server);
    static const tb_checkpointer_handlers_t handlers = {
        .is_loaded = is_loaded, .sync_appends = sync_all, .unload = unload};
    tb_checkpointer_start(state.dir, &handlers);
    configure(conf);
    tb_importer_clean_up(state.dir);
    state.budgets = tb_budget_file_open(state.dir);
    state.spending = tb_spending_file_new(state.dir, &state.server);
    state.answers = tb_answers_new(state.dir, on_found);
    state.inbox = tb_inbox_db_new(state.dir);
    tb_list_init(&state.unsynced);
    state.sync_timer = tb_timer_new(sync_all, NULL);
    state.eraser = (tb_eraser_t){state.dir, .is_sidecar = conf->mode == TB_MODE_SIDECAR,
                                 .checkpoints = tb_checkpointer_checkpoints(),
                                 .answers = state.answers, .inbox = &state.inbox};
    tb_err_t failure;
    if (!tb_eraser_finish(&state.eraser, &failure))
        tb_log(TB_ERROR, "%s", failure.text);
    return true;
}

static const char *note_granted_dir(granted_dir_t *dir, const char *suffix) {
    snprintf(dir->path, sizeof dir->path, "%s%s", state.dir, suffix);
    stat(dir->path, &dir->granted);
    return dir->path;
}

static bool confine(tb_err_t *err) {
    tb_guard_memory(); /* A reload may bring a signing key. */
    /* Each of the two inside it may be a link to another volume. */
    const char *const dirs[] = {note_granted_dir(&state.history, ""),
                                note_granted_dir(&state.conversations, "/" TB_CONVERSATIONS_DIR),
                                note_granted_dir(&state.clients, "/" TB_CLIENTS_DIR), NULL};
    return tb_sandbox_enter_with_files(dirs, err);
}

const tb_worker_t tb_log_worker = {
    .name = "log",
    .start = start,
    .reload = configure,
    .confine = confine,
    .link = link_peer,
    .finish = finish,
    .routes[TB_IPC_IMPORT_SOCKET] = {on_import_socket, .has_fd = true},
    .routes[TB_IPC_SIGNING_KEY] = {tb_checkpointer_on_key, .has_fd = true},
    .routes[TB_IPC_LOG_COMMAND] = {tb_checkpointer_on_command, TB_ROUTE_OF(tb_log_command_t)},
};
