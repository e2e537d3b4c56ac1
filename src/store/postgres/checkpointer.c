#include "store/postgres/checkpointer.h"

#include "core/guard.h"
#include "core/log.h"
#include "core/loop.h"
#include "store/key_message.h"
#include "store/postgres/checkpoint_notes.h"
#include "store/postgres/checkpoint_sweep.h"
#include "store/postgres/session.h"

#include <stdio.h>

#define WRITE_DELAY 750
#define HEARTBEATS_PER_SWEEP 3
/* While checkpoints cannot be written, appends go on until this many logs wait for one. */
#define NOTES_MAX 16384

static struct {
    tb_signing_key_t *key, *next_key;
    tb_timer_t *timer; /* NULL before the start. */
    int64_t writing_session;
    unsigned heartbeats;
    bool has_warned;       /* Since the last write that worked. */
    bool has_compared_key; /* Since the last configuration. */
} state;

const tb_signing_key_t *tb_pg_checkpointer_key(void) {
    return state.key;
}

/* ---- Writing ---- */

static void write_soon(void) {
    if (!tb_timer_is_set(state.timer))
        tb_timer_set(state.timer, WRITE_DELAY);
}

static bool is_writer(void) {
    return state.writing_session != 0 && state.writing_session == tb_pg_session_id();
}

bool tb_pg_checkpointer_write(tb_err_t *err) {
    if (!state.has_compared_key)
        state.has_compared_key = tb_pg_checkpoints_compare_key(tb_pg_session(), state.key);
    const bool ok = is_writer() ? tb_pg_notes_write(state.key, false, err)
                                : tb_pg_notes_begin_writing(state.key, err);
    /* session.c tells of a database that is away, and the next session writes. */
    if (!ok && !tb_pg_is_connected(tb_pg_session()))
        return false;
    if (!ok && !state.has_warned)
        tb_log(TB_WARN, "%s; the checkpoint is tried again each second", err->text);
    state.has_warned = !ok;
    if (ok)
        state.writing_session = tb_pg_session_id();
    else
        write_soon();
    return ok;
}

static bool write_own(tb_err_t *err) {
    return (is_writer() && tb_pg_notes_count() == 0) || tb_pg_checkpointer_write(err);
}

bool tb_pg_checkpointer_write_all(tb_err_t *err) {
    return write_own(err) && tb_pg_sweep(state.key, true, err);
}

bool tb_pg_checkpointer_prepare(tb_err_t *err) {
    return (is_writer() && tb_pg_notes_count() < NOTES_MAX) || tb_pg_checkpointer_write(err);
}

void tb_pg_checkpointer_note_append(const char *name, uint64_t log_id, uint64_t number,
                                    uint64_t bytes, const tb_hash_t *hash) {
    tb_pg_note_t note = {.log_id = log_id, .number = number, .tip = {bytes, .hash = *hash}};
    tb_str_copy(note.name, sizeof note.name, tb_str(name));
    tb_pg_notes_put(&note);
    write_soon();
}

bool tb_pg_checkpointer_contradicts(const tb_pg_walk_t *walk) {
    const tb_pg_note_t *note = tb_pg_notes_find(walk->name);
    return note && (note->log_id != walk->log_id || note->number > walk->at.number ||
                    (note->number == walk->at.number &&
                     strcmp(note->tip.hash.hex, walk->at.chain.hash.hex) != 0));
}

static void on_timer(void *unused) {
    (void)unused;
    tb_pg_checkpointer_write(&(tb_err_t){0});
}

/* A failure needs no report, since the next sweep tries again. */
static void adopt_lines_of_dead_sessions(void) {
    tb_err_t err;
    if (tb_pg_checkpointer_prepare(&err))
        tb_pg_sweep(state.key, false, &err);
}

static void on_heartbeat(void) {
    if (++state.heartbeats % HEARTBEATS_PER_SWEEP == 0)
        adopt_lines_of_dead_sessions();
}

/* ---- Logs that another program has changed ---- */

/* Sets `is_recorded` unless the log has changed since the walk. */
static bool record_walk(const tb_pg_walk_t *walk, tb_entry_event_t event, bool *is_recorded,
                        tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT accept_log($1, $2, $3, $4, $5, $6, $7, $8, $9)",
        .time_limit = TB_PG_LONG_TIME_LIMIT};
    tb_checkpoint_entry_t entry = {.event = event, .tip = walk->at.tip};
    memcpy(entry.log, walk->name, sizeof entry.log);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(walk->name));
    tb_pg_add_int(&params, (int64_t)walk->log_id);
    tb_pg_add_int(&params, (int64_t)walk->entry.number);
    tb_pg_add_int(&params, (int64_t)walk->at.number);
    tb_pg_add_int(&params, (int64_t)walk->at.tip.bytes);
    tb_pg_add_int(&params, (int64_t)walk->at.chain.seq);
    tb_pg_add_text(&params, tb_str(walk->at.chain.hash.hex));
    tb_pg_add_bool(&params, tb_entry_starts_afresh(event));
    PGresult *result =
        tb_pg_checkpoints_record(tb_pg_session(), state.key, &entry, 1, &statement, &params, err);
    if (!result)
        return false;
    *is_recorded = tb_pg_bool(result, 0, 0);
    PQclear(result);
    return true;
}

/* Fails only if the log could not be read. */
static bool walk_whole(tb_pg_walk_t *walk, const char *name, tb_pg_walk_start_t start,
                       tb_err_t *err) {
    tb_pg_walk_init(walk, name, start);
    tb_pg_walks_finish(walk, 1);
    *err = walk->cause;
    return walk->status != TB_LOG_FAILED && walk->status != TB_LOG_AWAY;
}

bool tb_pg_checkpointer_record_found(const char *name, tb_err_t *err) {
    tb_pg_walk_t walk;
    return write_own(err) && walk_whole(&walk, name, TB_WALK_FROM_ENTRY, err) &&
           (walk.status != TB_LOG_DONE || !walk.has_foreign_lines ||
            record_walk(&walk, TB_ENTRY_FOUND, &(bool){0}, err));
}

/* Sets `was_lost` if the log contradicted its checkpoint. It then goes on from what is left. */
static bool accept_loss(const char *name, bool *was_lost, tb_err_t *err) {
    tb_pg_walk_t walk;
    if (!walk_whole(&walk, name, TB_WALK_FROM_POINT, err))
        return false;
    if (walk.status != TB_LOG_LOST)
        return true;
    *was_lost = true;
    bool is_recorded;
    return record_walk(&walk, TB_ENTRY_RESET, &is_recorded, err) &&
           (is_recorded ||
            tb_fail(err, "%s changed while it was read; try again", tb_pg_log_place(name).text));
}

/* ---- Requests ---- */

static void answer(tb_ipc_t *const *link, uint64_t id, bool ok, const char *text) {
    tb_ipc_send(*link,
                &(tb_ipc_msg_t){ok ? TB_IPC_DONE : TB_IPC_REFUSED, .id = id, .body = tb_str(text)});
}

static void on_checkpoint(void *link, const tb_ipc_msg_t *msg) {
    tb_err_t err;
    const bool ok = tb_pg_checkpointer_write_all(&err);
    answer(link, msg->id, ok, ok ? "" : err.text);
}

/* A repair records itself, in the same commit as its change. So REPAIRED is never sent. */
void tb_pg_checkpointer_on_command(void *link, const tb_ipc_msg_t *msg) {
    const tb_log_command_t *command = (const tb_log_command_t *)msg->body.ptr;
    if (command->action == TB_LOG_COMMAND_CHECKPOINT) {
        on_checkpoint(link, msg);
        return;
    }
    const tb_str_t name = {command->name, strnlen(command->name, sizeof command->name)};
    tb_err_t err = {"the history is in PostgreSQL, which has no such log"};
    bool ok = false, was_lost = false;
    if (command->action == TB_LOG_COMMAND_ACCEPT_LOSS && tb_conversation_id_valid(name)) {
        char router[TB_LOG_NAME_SIZE];
        snprintf(router, sizeof router, "%.*s" TB_ROUTER_SUFFIX, TB_FMT(name));
        ok = write_own(&err) && accept_loss(command->name, &was_lost, &err) &&
             accept_loss(router, &was_lost, &err);
    }
    const char *result = was_lost ? "lost" : "";
    answer(link, msg->id, ok, ok ? result : err.text);
}

/* ---- Starting and stopping ---- */

void tb_pg_checkpointer_on_key(void *link, const tb_ipc_msg_t *msg) {
    (void)link;
    /* Once the worker has started, it has done this itself, and its sandbox forbids it. */
    if (!state.timer)
        tb_guard_memory();
    tb_signing_key_free(state.next_key);
    state.next_key = tb_key_message_read(msg);
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    static const tb_pg_observer_t observer = {.began = adopt_lines_of_dead_sessions,
                                              .heartbeat = on_heartbeat};
    tb_pg_session_observe(&observer);
    state.timer = tb_timer_new(on_timer, NULL);
}

/* Puts the key in use that has come with this configuration, or none. */
static void configure(const tb_conf_t *conf) {
    (void)conf;
    tb_signing_key_free(state.key);
    state.key = state.next_key;
    state.next_key = NULL;
    state.has_compared_key = false;
    write_soon();
}

/* The second write is for a replica that stops at the same time. Each may have seen the other's
 * pending logs, and so not have written "stopped". */
static void finish(void) {
    tb_err_t err;
    const bool has_notes = tb_pg_notes_count() > 0;
    const bool ok = tb_pg_sweep(state.key, false, &err) &&
                    tb_pg_notes_write(state.key, true, &err) &&
                    tb_pg_notes_write(state.key, true, &err);
    if (!ok && has_notes)
        tb_log(TB_WARN, "%s; the next replica that connects writes the last checkpoint", err.text);
    tb_pg_notes_clear();
    tb_signing_key_free(state.key);
    tb_signing_key_free(state.next_key);
    tb_timer_free(state.timer);
}

static const tb_pg_route_t query_routes[] = {{TB_IPC_CHECKPOINT, {.handle = on_checkpoint}}, {0}};

const tb_pg_part_t tb_pg_checkpointer_part = {.start = start,
                                              .configure = configure,
                                              .check = tb_pg_checkpointer_prepare,
                                              .finish = finish,
                                              .query_routes = query_routes};
