#include "store/log_requests.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "store/checkpointer.h"
#include "store/granted_dirs.h"
#include "store/log_message.h"
#include "store/log_syncs.h"
#include "store/point_file.h"
#include "store/point_message.h"
#include "store/point_saver.h"
#include "store/protocol.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* Past either limit, the worker waits for the disk before it takes another request. */
#define HELD_BYTES_MAX (8 * TB_MIB)
#define SYNCING_LOGS_MAX 256 /* Each has a descriptor. */

typedef struct {
    tb_link_t link;
    tb_ipc_msg_t msg;
    char body[];
} held_request_t;

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_logfile_t *file;
    bool has_expectation;  /* `file` has been told what its checkpoint says. */
    tb_point_file_t point; /* While the server loads it. */
    tb_log_dir_t *dir;     /* NULL for a log in the history directory itself. */
    bool has_tried_dir;    /* Its syncs were begun for this log. */
    tb_link_t unsynced;    /* It has been written to, and its sync has not begun. */
    tb_log_sync_t sync;
    tb_list_t held;
    tb_link_t resumable; /* Its sync has ended, and it has requests that were held back. */
    uint64_t request_id; /* Of the latest request. A reply stands for the earlier ones too. */
    uint64_t writer;     /* Of the latest append of format 2. */
    bool has_failed;     /* Since that writer's first append. */
    bool is_closed;      /* It is forgotten, unless a request follows. */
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
    tb_list_t unsynced, resumable;
    size_t held_bytes;
    tb_timer_t *sync_timer;
} state;

/* The sync waits until the messages that have already arrived are written too. */
static void sync_soon(void) {
    if (!tb_timer_is_set(state.sync_timer))
        tb_timer_set(state.sync_timer, 0);
}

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

static void new_file(open_log_t *log) {
    char path[PATH_MAX];
    tb_log_path(path, parts.dir, log->name);
    log->file = tb_logfile_new(path);
    const char *inside = path + strlen(parts.dir) + 1, *slash = strrchr(inside, '/');
    if (slash) {
        log->dir = find_subdirectory((tb_str_t){inside, (size_t)(slash - inside)});
        tb_logfile_share_dir(log->file, log->dir);
    }
}

/* The log's next request starts from what is on disk. */
static void read_afresh(open_log_t *log) {
    tb_logfile_free(log->file);
    new_file(log);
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
        header.has_leftovers = tb_logfile_has_leftovers(log->file);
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

/* ---- Syncs ---- */

static void resume_soon(open_log_t *log) {
    if (!tb_list_first(&log->held))
        return;
    tb_list_append(&state.resumable, &log->resumable);
    sync_soon();
}

static void on_appends_synced(tb_log_sync_t *sync, int error) {
    open_log_t *log = TB_OWNER(sync, open_log_t, sync);
    tb_err_t err;
    const bool ok = tb_logfile_end_sync(log->file, error, &err);
    if (ok) {
        const tb_log_tip_t tip = tb_logfile_tip(log->file);
        tb_checkpoints_note_append(tb_checkpointer_checkpoints(), log->name, &tip);
        tb_checkpointer_write_soon();
    }
    acknowledge(log, ok ? TB_LOG_DONE : TB_LOG_FAILED, &err);
    resume_soon(log);
}

static void sync_appends(open_log_t *log) {
    tb_list_remove(&log->unsynced);
    bool needs_entry;
    tb_log_sync_need_file(&log->sync, tb_logfile_begin_sync(log->file, &needs_entry));
    if (needs_entry)
        tb_log_sync_need_entry(&log->sync, tb_logfile_path(log->file));
    tb_log_sync_need_totals(&log->sync);
    tb_log_sync_begin(&log->sync, on_appends_synced);
}

static void on_load_synced(tb_log_sync_t *sync, int error) {
    open_log_t *log = TB_OWNER(sync, open_log_t, sync);
    tb_logfile_end_load_sync(log->file, error);
    resume_soon(log);
}

/* Returns false if the log needs no sync before it is read. */
static bool sync_for_load(open_log_t *log) {
    const int fd = tb_logfile_begin_load_sync(log->file);
    if (fd < 0)
        return false;
    tb_log_sync_need_file(&log->sync, fd);
    tb_log_sync_need_entry(&log->sync, tb_logfile_path(log->file));
    tb_log_sync_begin(&log->sync, on_load_synced);
    sync_soon();
    return true;
}

static void on_directories_synced(tb_log_sync_t *sync, int error) {
    open_log_t *log = TB_OWNER(sync, open_log_t, sync);
    log->dir->is_stored |= error == 0;
    resume_soon(log);
}

/* Makes the directories of a new log, and syncs their entries. Returns false if there is nothing to
 * wait for. After any failure, the write does all of this again itself, and reports the cause. */
static bool sync_directories(open_log_t *log) {
    if (!log->dir || log->dir->is_stored || log->has_tried_dir ||
        tb_logfile_tip(log->file).bytes > 0)
        return false;
    log->has_tried_dir = true;
    char path[PATH_MAX];
    tb_str_copy(path, sizeof path, tb_str(tb_logfile_path(log->file)));
    char *const inside = path + strlen(parts.dir) + 1;
    for (char *end = inside; (end = strchr(end + 1, '/')); *end = '/') {
        *end = '\0';
        if (mkdir(path, 0700) != 0 && errno != EEXIST)
            return false;
    }
    for (char *end; (end = strrchr(inside, '/'));) {
        *end = '\0';
        tb_log_sync_need_entry(&log->sync, path);
    }
    tb_log_sync_begin(&log->sync, on_directories_synced);
    return true;
}

/* ---- Requests ---- */

/* A log that is forgotten is read again when the server next names it, as after a restart. */
static void make_room(void) {
    if (state.log_count < TB_LOGS_KEPT_MAX)
        return;
    tb_log_requests_sync_all(NULL);
    forget(tb_map_any(&state.logs));
}

static open_log_t *find_log(const tb_ipc_msg_t *msg) {
    const tb_log_request_t request = tb_log_request_read(msg);
    open_log_t *log = tb_map_get(&state.logs, request.name);
    if (!log) {
        make_room();
        log = tb_alloc(sizeof *log);
        memcpy(log->name, request.name, sizeof log->name);
        new_file(log);
        tb_list_init(&log->held);
        tb_map_add(&state.logs, log);
        state.log_count++;
    }
    return log;
}

bool tb_log_requests_is_loaded(const char *name) {
    const open_log_t *log = tb_map_get(&state.logs, name);
    return log && tb_logfile_is_read(log->file);
}

void tb_log_requests_unload(const char *name) {
    tb_log_requests_sync_all(NULL);
    open_log_t *log = tb_map_get(&state.logs, name);
    if (log)
        read_afresh(log);
}

void tb_log_requests_on_save_point(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const open_log_t *log = find_log(msg);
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

static bool serve_read(open_log_t *log, const tb_log_request_t *request, uint64_t id) {
    /* The server asks for lines again if it had no room for them. */
    if (request->part != TB_PART_NAMED_LINES && request->lines < tb_logfile_file_lines(log->file))
        read_afresh(log);
    if (sync_for_load(log))
        return false;
    log->request_id = id;
    tb_err_t err;
    if (request->part == TB_PART_POINT && !prepare_reading(log, true, &err)) {
        acknowledge(log, TB_LOG_FAILED, &err);
    } else if (request->part == TB_PART_NAMED_LINES ||
               (request->part == TB_PART_POINT && tb_point_file_exists(&log->point))) {
        send_point_part(log, request);
    } else {
        tb_buf_t message = new_reply();
        reply(log, read_step(log, request->lines, &message, &err), &message, &err);
    }
    return true;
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

static bool serve_append(open_log_t *log, const tb_log_request_t *request,
                         const tb_ipc_msg_t *msg) {
    if (request->append.number == 0 || request->append.writer != log->writer) {
        log->writer = request->append.writer;
        log->has_failed = false;
    }
    if (log->has_failed)
        return true;
    if (!log->unsynced.next && (sync_for_load(log) || sync_directories(log)))
        return false;
    tb_err_t err;
    const tb_str_t records = tb_str_skip(msg->body, sizeof *request);
    const bool fits = tb_quota_take(parts.quota, parts.dir, records, &err);
    if (!fits && log->unsynced.next)
        return false; /* The appends before it are not to fail with it. */
    log->request_id = msg->id;
    const tb_log_status_t status =
        fits ? write_records(log, request, records, &err) : TB_LOG_FAILED;
    if (status != TB_LOG_DONE) {
        acknowledge(log, status, &err);
    } else if (!log->unsynced.next) {
        sync_soon();
        tb_list_append(&state.unsynced, &log->unsynced);
    }
    return true;
}

/* Returns false if the request must wait for the log's sync, which has begun or soon will. Only a
 * writer's next append may join those that wait for a sync, since they share one reply. */
static bool serve(open_log_t *log, const tb_ipc_msg_t *msg) {
    tb_log_request_t request = tb_log_request_read(msg);
    const bool may_join = msg->type == TB_IPC_APPEND && request.append.number > 0 &&
                          request.append.writer == log->writer;
    if (tb_log_sync_is_under_way(&log->sync) || (log->unsynced.next && !may_join))
        return false;
    if (msg->type == TB_IPC_READ)
        return serve_read(log, &request, msg->id);
    if (msg->type == TB_IPC_APPEND)
        return serve_append(log, &request, msg);
    log->is_closed = true;
    return true;
}

static void hold(open_log_t *log, const tb_ipc_msg_t *msg) {
    held_request_t *held = tb_alloc(sizeof *held + msg->body.len);
    memcpy(held->body, msg->body.ptr, msg->body.len);
    held->msg = (tb_ipc_msg_t){msg->type, .id = msg->id, .body = {held->body, msg->body.len}};
    tb_list_append(&log->held, &held->link);
    state.held_bytes += msg->body.len;
}

/* May free `log`. */
static void resume(open_log_t *log) {
    tb_list_remove(&log->resumable);
    TB_LIST_EACH (link, &log->held) {
        if (log->is_closed) {
            read_afresh(log);
            log->writer = 0;
            log->is_closed = log->has_failed = false;
        }
        held_request_t *held = TB_OWNER(link, held_request_t, link);
        if (!serve(log, &held->msg))
            return;
        state.held_bytes -= held->msg.body.len;
        tb_list_remove(link);
        free(held);
    }
    if (log->is_closed)
        forget(log);
}

static void advance(void *unused) {
    (void)unused;
    for (tb_link_t *link; (link = tb_list_first(&state.resumable));)
        resume(TB_OWNER(link, open_log_t, resumable));
    tb_answers_flush(parts.answers);
    TB_LIST_EACH (link, &state.unsynced)
        sync_appends(TB_OWNER(link, open_log_t, unsynced));
    tb_timer_clear(state.sync_timer);
    tb_log_syncs_run();
}

void tb_log_requests_sync_all(void *unused) {
    do {
        advance(unused);
        tb_sync_pool_wait();
    } while (tb_timer_is_set(state.sync_timer));
}

void tb_log_requests_on_request(void *unused, const tb_ipc_msg_t *msg) {
    if (tb_log_syncs_count() >= SYNCING_LOGS_MAX)
        tb_log_requests_sync_all(unused);
    for (;;) {
        open_log_t *log = find_log(msg);
        if (!tb_list_first(&log->held) && serve(log, msg)) {
            if (log->is_closed)
                forget(log);
            return;
        }
        if (state.held_bytes + msg->body.len <= HELD_BYTES_MAX) {
            hold(log, msg);
            return;
        }
        tb_log_requests_sync_all(unused);
    }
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
    tb_list_init(&state.resumable);
    state.sync_timer = tb_timer_new(advance, NULL);
    tb_log_syncs_start(parts.budgets, parts.spending, sync_soon);
}

void tb_log_requests_stop(void) {
    tb_point_saver_stop();
    tb_log_requests_forget_all();
    for (subdirectory_t *each; (each = tb_map_any(&state.subdirectories)); free(each))
        tb_map_remove(&state.subdirectories, each);
    tb_timer_free(state.sync_timer);
}
