#include "store/log_requests.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "store/checkpointer.h"
#include "store/granted_dirs.h"
#include "store/point_file.h"
#include "store/point_message.h"
#include "store/point_saver.h"
#include "store/protocol.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_logfile_t *file;
    bool has_expectation;  /* `file` has been told what its checkpoint says. */
    tb_point_file_t point; /* While the server loads it. */
    tb_link_t unsynced;
    uint64_t request_id; /* Of the latest request. A reply stands for the earlier ones too. */
    uint64_t writer;     /* Of the latest append of format 2. */
    bool has_failed;     /* Since that writer's first append. */
} open_log_t;

typedef struct {
    char path[sizeof TB_CLIENTS_DIR + TB_CLIENT_NAME_SIZE + sizeof TB_CONVERSATIONS_DIR];
    tb_log_dir_t known;
} subdirectory_t;

static tb_log_requests_parts_t parts;

static struct {
    tb_map_t subdirectories; /* By their paths in the history directory. */
    tb_map_t logs;
    size_t log_count;
    tb_list_t unsynced;
    tb_timer_t *sync_timer;
} state;

static void forget(open_log_t *log) {
    tb_map_remove(&state.logs, log);
    state.log_count--;
    tb_logfile_free(log->file);
    tb_point_file_free(&log->point);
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
    tb_log_path(path, parts.dir, name);
    tb_logfile_t *file = tb_logfile_new(path);
    const char *inside = path + strlen(parts.dir) + 1, *slash = strrchr(inside, '/');
    if (slash)
        tb_logfile_share_dir(file, find_subdirectory((tb_str_t){inside, (size_t)(slash - inside)}));
    return file;
}

/* The log's next request starts from what is on disk. */
static void read_afresh(open_log_t *log) {
    tb_logfile_free(log->file);
    log->file = new_file(log->name);
    log->has_expectation = false;
    tb_point_file_free(&log->point);
}

static void note_failure(open_log_t *log) {
    tb_list_remove(&log->unsynced);
    if (tb_logfile_has_leftovers(log->file))
        tb_checkpointer_catch_up();
    read_afresh(log);
    log->has_failed = true;
}

/* Finds the log's newest checkpoint, and its saved point if that is wanted and agrees with it. */
static bool prepare_reading(open_log_t *log, bool wants_point, tb_err_t *err) {
    if (log->has_expectation)
        return true;
    tb_checkpoint_entry_t entry;
    if (!tb_eraser_allows_log(parts.eraser, log->name, err) ||
        !tb_checkpoints_find(tb_checkpointer_checkpoints(), log->name, &entry, err))
        return false;
    tb_logfile_expect(log->file, &entry.tip);
    log->has_expectation = true;
    if (wants_point && entry.tip.lines > 0) {
        char path[PATH_MAX];
        tb_log_path(path, parts.dir, log->name);
        log->point = tb_point_file_read(path, &entry.tip);
    }
    return true;
}

/* One step of reading the log, which must agree with its newest checkpoint. */
static tb_log_status_t read_step(open_log_t *log, uint64_t after, tb_buf_t *out, tb_err_t *err) {
    if (tb_logfile_is_read(log->file))
        return TB_LOG_DONE;
    tb_checkpoints_t *checkpoints = tb_checkpointer_checkpoints();
    if (!prepare_reading(log, after > 0, err))
        return TB_LOG_FAILED;
    if (tb_point_file_exists(&log->point) && log->point.position.file_lines <= after)
        tb_logfile_skip_to(log->file, &log->point.position);
    tb_point_file_free(&log->point);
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
            tb_granted_dirs_explain(&cause);
        header.cause_len = strlen(cause.text);
        tb_buf_puts(message, cause.text);
    }
    memcpy(message->data, &header, sizeof header);
    tb_ipc_send(*parts.server, &(tb_ipc_msg_t){TB_IPC_LOG_REPLY, .id = log->request_id,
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

void tb_log_requests_sync_all(void *unused) {
    (void)unused;
    const bool has_many = tb_list_first(&state.unsynced) != tb_list_last(&state.unsynced);
    if (has_many)
        TB_LIST_EACH (link, &state.unsynced)
            tb_logfile_start_sync(TB_OWNER(link, open_log_t, unsynced)->file);
    tb_budget_file_flush(parts.budgets);
    tb_spending_file_flush(parts.spending);
    tb_answers_flush(parts.answers);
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
    tb_log_requests_sync_all(NULL);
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
        tb_log_requests_sync_all(NULL);
}

bool tb_log_requests_is_loaded(const char *name) {
    const open_log_t *log = tb_map_get(&state.logs, name);
    return log && tb_logfile_is_read(log->file);
}

void tb_log_requests_unload(const char *name) {
    open_log_t *log = tb_map_get(&state.logs, name);
    if (log) {
        settle(log);
        read_afresh(log);
    }
}

/* Sends the saved point, or some of its named lines. */
static void send_point_part(const open_log_t *log, const tb_log_request_t *request) {
    const tb_point_file_t *point = &log->point;
    tb_log_reply_t header = {
        .status = TB_LOG_MORE, .part = request->part, .file_lines = point->position.file_lines};
    memcpy(header.name, log->name, sizeof log->name);
    char path[PATH_MAX];
    tb_log_path(path, parts.dir, log->name);
    tb_buf_t message = new_reply();
    if (request->part == TB_PART_POINT) {
        tb_point_file_put_message(point, &message);
    } else if (!tb_point_file_read_lines(point, path, request->lines, &message)) {
        header.part = TB_PART_POINT_LOST;
        message.len = sizeof header;
        /* Or the next point would copy its places. */
        if (tb_point_file_exists(point))
            tb_point_file_remove(path);
    }
    memcpy(message.data, &header, sizeof header);
    tb_ipc_send(*parts.server, &(tb_ipc_msg_t){TB_IPC_LOG_REPLY, .id = log->request_id,
                                               .body = tb_buf_str(&message)});
    tb_buf_free(&message);
}

void tb_log_requests_on_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_log_request_t request;
    open_log_t *log = find_log(msg, &request);
    settle(log);
    log->request_id = msg->id;
    tb_err_t err;
    if (request.part == TB_PART_POINT && !prepare_reading(log, true, &err)) {
        acknowledge(log, TB_LOG_FAILED, &err);
    } else if (request.part == TB_PART_NAMED_LINES ||
               (request.part == TB_PART_POINT && tb_point_file_exists(&log->point))) {
        send_point_part(log, &request);
    } else {
        tb_buf_t message = new_reply();
        reply(log, read_step(log, request.lines, &message, &err), &message, &err);
    }
}

void tb_log_requests_on_save_point(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const open_log_t *log = find_log(msg, &(tb_log_request_t){0});
    tb_pool_t *pool = tb_pool_new();
    tb_saved_point_t point;
    if (tb_logfile_is_read(log->file) &&
        tb_point_message_get(tb_str_skip(msg->body, sizeof(tb_log_request_t)), pool, &point)) {
        char path[PATH_MAX];
        tb_log_path(path, parts.dir, log->name);
        const tb_log_tip_t tip = tb_logfile_tip(log->file);
        tb_point_saver_add(path, &point, &tip, tb_logfile_synced_seq(log->file));
    }
    tb_pool_free(pool);
}

void tb_log_requests_sync_soon(void) {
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
        tb_answers_note(parts.answers, log->name, records);
    return status;
}

void tb_log_requests_on_append(void *unused, const tb_ipc_msg_t *msg) {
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
    const bool fits = tb_quota_take(parts.quota, parts.dir, records, &err);
    if (!fits)
        settle(log);
    log->request_id = msg->id;
    const tb_log_status_t status =
        fits ? write_records(log, &request, records, &err) : TB_LOG_FAILED;
    if (status != TB_LOG_DONE) {
        acknowledge(log, status, &err);
    } else if (!log->unsynced.next) {
        tb_log_requests_sync_soon();
        tb_list_append(&state.unsynced, &log->unsynced);
    }
}

void tb_log_requests_on_close(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    open_log_t *log = find_log(msg, &(tb_log_request_t){0});
    settle(log);
    forget(log);
}

void tb_log_requests_forget(const char *id) {
    char router[TB_LOG_NAME_SIZE];
    snprintf(router, sizeof router, "%s" TB_ROUTER_SUFFIX, id);
    const char *const names[] = {id, router};
    for (size_t i = 0; i < TB_COUNT(names); i++) {
        char path[PATH_MAX];
        tb_log_path(path, parts.dir, names[i]);
        tb_point_saver_cancel(path);
    }
    for (open_log_t *log;
         (log = tb_map_get(&state.logs, id)) || (log = tb_map_get(&state.logs, router));)
        forget(log);
}

void tb_log_requests_forget_all(void) {
    tb_log_requests_sync_all(NULL);
    for (open_log_t *log; (log = tb_map_any(&state.logs));)
        forget(log);
}

void tb_log_requests_start(const tb_log_requests_parts_t *worker_parts) {
    parts = *worker_parts;
    tb_list_init(&state.unsynced);
    state.sync_timer = tb_timer_new(tb_log_requests_sync_all, NULL);
}

void tb_log_requests_stop(void) {
    tb_point_saver_stop();
    tb_log_requests_forget_all();
    for (subdirectory_t *each; (each = tb_map_any(&state.subdirectories)); free(each))
        tb_map_remove(&state.subdirectories, each);
    tb_timer_free(state.sync_timer);
}
