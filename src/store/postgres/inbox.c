#include "store/postgres/inbox.h"

#include "core/log.h"
#include "core/loop.h"
#include "store/inbox_changes.h"
#include "store/inbox_db.h"
#include "store/postgres/inbox_table.h"
#include "store/postgres/session.h"
#include "store/protocol.h"

/* After an outage, the last leader has this long to come back before another takes the lock. It
 * may know of posts that it could not store, which any other replica would make again. */
#define HEAD_START (2 * TB_SECOND)
#define BATCH_BYTES (4 * TB_MIB)

static struct {
    tb_ms_t lease;
    bool wants_lock, has_lock;
    int64_t term; /* In which the server has read the inbox, or 0. */
    bool has_lost_session;
    tb_ms_t head_start_end;
    tb_buf_t contents; /* While the server reads them in parts. */

    /* The writes that are not stored yet. */
    tb_pg_inbox_batch_t batch;
    tb_pg_array_t change_numbers;
    tb_buf_t write_numbers; /* A uint64_t for each. */
    bool has_failed;        /* They are then tried again at each heartbeat. */
    tb_timer_t *write_timer;
} state = {.change_numbers.type = TB_PG_INT};

static void tell_server(const tb_ipc_msg_t *msg) {
    tb_ipc_send(*tb_pg_worker_server(), msg);
}

static void drop_writes(void) {
    tb_pg_inbox_batch_free(&state.batch);
    tb_pg_array_free(&state.change_numbers);
    tb_buf_free(&state.write_numbers);
    state.has_failed = false;
}

/* ---- The lock ---- */

static void forget_lock(void) {
    state.wants_lock = state.has_lock = false;
    drop_writes();
    tb_buf_free(&state.contents);
}

/* The lock is not taken again until the server asks. So none of the requests that it sent before it
 * heard this is served, and the writes that it sends again have no gap. */
static void report_no_lock(int64_t present_term) {
    forget_lock();
    const tb_inbox_lock_t lock = {.term = present_term};
    tell_server(&(tb_ipc_msg_t){TB_IPC_INBOX_LOCK, .body = TB_BYTES_OF(lock)});
}

static void take_lock(void) {
    static const tb_pg_statement_t statement = {.sql = "SELECT * FROM take_inbox_lock($1, $2)"};
    if (!state.wants_lock)
        return;
    const tb_ms_t began = tb_clock_now();
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, state.term);
    tb_pg_add_bool(&params, began < state.head_start_end);
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, &(tb_err_t){0});
    if (!result)
        return;
    const bool is_held = tb_pg_bool(result, 0, 0);
    const tb_inbox_lock_t lock = {tb_pg_int(result, 0, 1), .lease_end = began + state.lease};
    PQclear(result);
    if ((state.term != 0 && lock.term != state.term) || (state.has_lock && !is_held)) {
        report_no_lock(lock.term);
    } else if (is_held) {
        state.has_lock = true;
        state.term = lock.term;
        tell_server(&(tb_ipc_msg_t){TB_IPC_INBOX_LOCK, .body = TB_BYTES_OF(lock)});
    }
}

static void on_lock_request(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    static const tb_pg_statement_t release = {.sql = "SELECT release_inbox_lock()"};
    forget_lock();
    if (msg->body.len == sizeof state.term) {
        memcpy(&state.term, msg->body.ptr, sizeof state.term);
        state.wants_lock = true;
        take_lock();
    } else {
        /* If this fails, the lock ends with the session, which a replica that stops soon closes. */
        tb_pg_do(tb_pg_session(), &release, NULL, &(tb_err_t){0});
    }
}

/* ---- Writing ---- */

static void acknowledge_writes(void) {
    const uint64_t *numbers = (const uint64_t *)state.write_numbers.data;
    for (size_t i = 0; i < state.write_numbers.len / sizeof *numbers; i++)
        tell_server(&(tb_ipc_msg_t){TB_IPC_DONE, .id = numbers[i]});
    drop_writes();
}

static void write_all(void *unused) {
    (void)unused;
    static const tb_pg_statement_t statement = {.sql = "SELECT write_inbox($1, $2, $3, $4, $5)"};
    if (state.write_numbers.len == 0)
        return;
    tb_pg_params_t params = {0};
    tb_pg_inbox_batch_to_params(&state.batch, &params);
    tb_pg_add_array(&params, &state.change_numbers);
    tb_pg_add_int(&params, state.term);
    tb_err_t err;
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, &err);
    if (!result) {
        if (!state.has_failed && tb_pg_is_connected(tb_pg_session()))
            tb_log(TB_ERROR, "cannot store the inbox: %s; chat messages wait until this works",
                   err.text);
        state.has_failed = true;
    } else if (tb_pg_bool(result, 0, 0)) {
        acknowledge_writes();
    } else {
        report_no_lock(0);
    }
    PQclear(result);
}

static void on_write(void *unused, const tb_ipc_msg_t *msg) {
    if (!state.has_lock)
        return;
    tb_err_t err;
    if (!tb_pg_inbox_batch_add(&state.batch, msg->body, &err))
        tb_die("%s", err.text);
    while (state.change_numbers.count < state.batch.keys.count)
        tb_pg_array_add_int(&state.change_numbers, (int64_t)msg->id);
    tb_buf_add(&state.write_numbers, TB_BYTES_OF(msg->id));
    if (!state.has_failed && state.batch.values.encoded.len >= BATCH_BYTES)
        write_all(unused);
    else if (!state.has_failed && !tb_timer_is_set(state.write_timer))
        tb_timer_set(state.write_timer, 0);
}

/* ---- Reading ---- */

/* If the database is away, the lock is about to be lost, and the server asks again after that. */
static void refuse(const tb_ipc_msg_t *msg, const tb_err_t *err) {
    if (tb_pg_is_connected(tb_pg_session()))
        tell_server(&(tb_ipc_msg_t){TB_IPC_REFUSED, .id = msg->id, .body = tb_str(err->text)});
}

static void on_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!state.has_lock)
        return;
    tb_err_t err;
    if (tb_inbox_read_offset(msg) == 0) {
        state.contents.len = 0;
        if (!tb_pg_inbox_read(tb_pg_session(), &state.contents, &err)) {
            refuse(msg, &err);
            return;
        }
    }
    tb_inbox_send_part(*tb_pg_worker_server(), msg, &state.contents);
}

static void on_fetch(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!state.has_lock)
        return;
    tb_buf_t value = {0};
    tb_err_t err;
    if (tb_pg_inbox_fetch(tb_pg_session(), msg->body, &value, &err))
        tell_server(&(tb_ipc_msg_t){TB_IPC_INBOX_VALUE, .id = msg->id, .body = tb_buf_str(&value)});
    else
        refuse(msg, &err);
    tb_buf_free(&value);
}

/* ---- The part ---- */

static void on_session_began(void) {
    if (state.has_lost_session)
        state.head_start_end = tb_clock_now() + HEAD_START;
    take_lock();
}

static void on_session_lost(void) {
    state.has_lost_session = true;
    if (state.has_lock)
        report_no_lock(0);
}

static void on_heartbeat(void) {
    take_lock();
    write_all(NULL);
}

static void on_notified(tb_str_t detail) {
    (void)detail;
    take_lock();
}

static void start(const tb_conf_t *conf) {
    static const tb_pg_observer_t observer = {.began = on_session_began,
                                              .lost = on_session_lost,
                                              .heartbeat = on_heartbeat,
                                              .topic = "inbox_lock",
                                              .notified = on_notified};
    state.lease = conf->history.postgres_timeout;
    state.batch = tb_pg_inbox_batch_new();
    state.write_timer = tb_timer_new(write_all, NULL);
    tb_pg_session_observe(&observer);
}

static void finish(void) {
    write_all(NULL);
    forget_lock();
    tb_timer_free(state.write_timer);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_INBOX_LOCK, {on_lock_request, .max_len = sizeof(int64_t)}},
    {TB_IPC_INBOX_READ, {on_read, .max_len = sizeof(uint64_t)}},
    {TB_IPC_INBOX_FETCH, {on_fetch, 1, .max_len = TB_INBOX_KEY_SIZE}},
    {TB_IPC_INBOX_WRITE, {on_write, 1, .max_len = TB_INBOX_CHANGES_MAX}},
    {0},
};

const tb_pg_part_t tb_pg_inbox_part = {
    .start = start, .server_linked = forget_lock, .finish = finish, .server_routes = routes};
