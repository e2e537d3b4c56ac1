#include "store/checkpointer.h"

#include "core/guard.h"
#include "core/list.h"
#include "core/loop.h"
#include "store/checkpoint_sweep.h"
#include "store/key_message.h"
#include "store/point_file.h"

#include <stdio.h>
#include <stdlib.h>

#define WRITE_DELAY 750
/* The sweep works and rests in turn, so an append waits for at most one of its slices. */
#define SWEEP_SLICE 2
#define SWEEP_REST 6

/* A request for the pending checkpoint, which waits for the end of the sweep. */
typedef struct {
    tb_link_t link;
    tb_ipc_t *const *from;
    uint64_t id;
} request_t;

static struct {
    const char *dir;
    const tb_checkpointer_handlers_t *handlers;
    tb_checkpoints_t *checkpoints;
    tb_signing_key_t *next_key;
    tb_timer_t *write_timer, *sweep_timer;
    tb_sweep_t *sweep;
    tb_list_t requests;
    bool has_warned; /* Since the last write that worked. */
} state = {.requests = {{&state.requests.ends, &state.requests.ends}}};

tb_checkpoints_t *tb_checkpointer_checkpoints(void) {
    return state.checkpoints;
}

static void answer(tb_ipc_t *const *link, uint64_t id, bool ok, const char *text) {
    tb_ipc_send(*link,
                &(tb_ipc_msg_t){ok ? TB_IPC_DONE : TB_IPC_REFUSED, .id = id, .body = tb_str(text)});
}

/* ---- Writing ---- */

void tb_checkpointer_write_soon(void) {
    if (!tb_timer_is_set(state.write_timer))
        tb_timer_set(state.write_timer, WRITE_DELAY);
}

static bool write_now(tb_err_t *err) {
    const bool ok = !tb_checkpoints_has_pending(state.checkpoints) ||
                    tb_checkpoints_write(state.checkpoints, err);
    if (!ok && !state.has_warned)
        tb_log(TB_WARN, "%s; the checkpoint is tried again each second", err->text);
    state.has_warned = !ok;
    if (!ok)
        tb_checkpointer_write_soon();
    /* One write does only one step of this. */
    if (!tb_timer_is_set(state.sweep_timer))
        tb_timer_set(state.sweep_timer, SWEEP_REST);
    return ok;
}

static void on_write_timer(void *unused) {
    (void)unused;
    write_now(&(tb_err_t){0});
}

static void write_and_answer(void) {
    tb_err_t err;
    state.handlers->sync_appends(NULL);
    const bool ok = write_now(&err);
    TB_LIST_EACH (link, &state.requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        answer(request->from, request->id, ok, ok ? "" : err.text);
        tb_list_remove(link);
        free(request);
    }
}

void tb_checkpointer_on_write(void *link, const tb_ipc_msg_t *msg) {
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){.from = link, .id = msg->id};
    tb_list_append(&state.requests, &request->link);
    if (!state.sweep)
        write_and_answer();
}

void tb_checkpointer_drop_requests(tb_ipc_t *const *from) {
    TB_LIST_EACH (link, &state.requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        if (!from || request->from == from) {
            tb_list_remove(link);
            free(request);
        }
    }
}

/* ---- The sweep ---- */

static void begin_sweep(void) {
    tb_sweep_free(state.sweep);
    state.sweep = tb_sweep_new(state.dir, state.checkpoints, state.handlers->is_loaded);
    tb_timer_set(state.sweep_timer, 0);
}

/* Returns false once there is no more to do. */
static bool sweep_step(void) {
    if (tb_checkpoints_update_lookup(state.checkpoints))
        return true;
    if (!state.sweep)
        return false;
    if (tb_checkpoints_prepare(state.checkpoints, &(tb_err_t){0})) {
        if (tb_sweep_step(state.sweep))
            return true;
        if (!tb_sweep_has_missed(state.sweep))
            tb_checkpoints_set_catching_up(state.checkpoints, false);
    }
    tb_sweep_free(state.sweep);
    state.sweep = NULL;
    write_and_answer();
    return false;
}

static void on_sweep_timer(void *unused) {
    (void)unused;
    const tb_ms_t end = tb_clock_now() + SWEEP_SLICE;
    bool has_more;
    while ((has_more = sweep_step()) && tb_clock_now() < end)
        continue;
    if (!has_more)
        return;
    tb_timer_set(state.sweep_timer, tb_list_first(&state.requests) ? 0 : SWEEP_REST);
    if (tb_checkpoints_has_pending(state.checkpoints))
        tb_checkpointer_write_soon();
}

void tb_checkpointer_catch_up(void) {
    tb_checkpoints_set_catching_up(state.checkpoints, true);
    begin_sweep();
}

/* ---- The operator's commands ---- */

/* Sets `was_lost` if the log contradicted its checkpoint. It then goes on from what is left. */
static bool accept_loss(const char *log, bool *was_lost, tb_err_t *err) {
    tb_checkpoint_entry_t entry;
    if (!tb_checkpoints_find(state.checkpoints, log, &entry, err))
        return false;
    char path[PATH_MAX];
    tb_log_path(path, state.dir, log);
    tb_logfile_t *file = tb_logfile_new_at_point(path, &entry.tip);
    const bool is_lost = tb_logfile_inspect_whole(file, &entry.is_torn, err) == TB_LOG_LOST;
    tb_logfile_free(file);
    if (!is_lost)
        return true;
    *was_lost = true;
    state.handlers->unload(log);
    return tb_checkpoints_record(state.checkpoints, log, TB_ENTRY_RESET, err);
}

void tb_checkpointer_on_command(void *link, const tb_ipc_msg_t *msg) {
    const tb_log_command_t *command = (const tb_log_command_t *)msg->body.ptr;
    if (command->action == TB_LOG_COMMAND_CHECKPOINT) {
        tb_checkpointer_on_write(link, msg);
        return;
    }
    const tb_str_t name = {command->name, strnlen(command->name, sizeof command->name)};
    tb_err_t err = {"no log can have that name"};
    bool ok = false, was_lost = false;
    if (command->action == TB_LOG_COMMAND_REPAIRED && tb_log_name_valid(name)) {
        state.handlers->unload(command->name);
        ok = tb_checkpoints_record(state.checkpoints, command->name, TB_ENTRY_REPAIRED, &err);
    } else if (command->action == TB_LOG_COMMAND_ACCEPT_LOSS && tb_conversation_id_valid(name)) {
        char router[TB_LOG_NAME_SIZE];
        snprintf(router, sizeof router, "%.*s" TB_ROUTER_SUFFIX, TB_FMT(name));
        ok = accept_loss(command->name, &was_lost, &err) && accept_loss(router, &was_lost, &err);
    }
    const char *result = was_lost ? "lost" : "";
    answer(link, msg->id, ok, ok ? result : err.text);
}

/* ---- Starting and stopping ---- */

void tb_checkpointer_on_key(void *link, const tb_ipc_msg_t *msg) {
    (void)link;
    /* Once the worker has started, it has done this itself, and its sandbox forbids it. */
    if (!state.checkpoints)
        tb_guard_memory();
    tb_signing_key_free(state.next_key);
    state.next_key = tb_key_message_read(msg);
}

void tb_checkpointer_configure(void) {
    tb_checkpoints_set_key(state.checkpoints, state.next_key);
    state.next_key = NULL;
    tb_checkpointer_write_soon();
}

void tb_checkpointer_start(const char *dir, const tb_checkpointer_handlers_t *handlers) {
    state.dir = dir;
    state.handlers = handlers;
    state.checkpoints = tb_checkpoints_new(dir);
    state.write_timer = tb_timer_new(on_write_timer, NULL);
    state.sweep_timer = tb_timer_new(on_sweep_timer, NULL);
    begin_sweep();
}

void tb_checkpointer_stop(void) {
    tb_checkpointer_drop_requests(NULL);
    tb_sweep_free(state.sweep);
    state.sweep = NULL;
    tb_checkpoints_close(state.checkpoints);
    tb_timer_free(state.write_timer);
    tb_timer_free(state.sweep_timer);
}
