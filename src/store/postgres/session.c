#include "store/postgres/session.h"

#include "core/loop.h"
#include "store/postgres/schema.h"

#include <stdlib.h>

#define FIRST_RETRY 50 /* In ms. */
#define LONGEST_RETRY TB_SECOND
#define HEARTBEATS_PER_TIMEOUT 4 /* At least. */

static struct {
    tb_pg_t *pg;
    char replica[TB_REPLICA_ID_SIZE];
    tb_ms_t timeout, retry_delay;
    int64_t id;
    bool observers_have_session; /* They hear of a loss only from the event loop. */
    unsigned replica_count;
    struct event *input; /* NULL while there is no session. */
    tb_timer_t *timer;   /* For the next heartbeat, or the next attempt to connect. */
    tb_timer_t *notifying;
    const tb_pg_observer_t **observers;
    size_t observer_count, observer_capacity;
} state;

tb_pg_t *tb_pg_session(void) {
    return state.pg;
}

int64_t tb_pg_session_id(void) {
    return state.id;
}

const char *tb_pg_session_replica(void) {
    return state.replica;
}

const char *tb_pg_session_problem(void) {
    return state.id ? NULL : tb_pg_problem(state.pg);
}

unsigned tb_pg_session_replica_count(void) {
    return state.id ? state.replica_count : 0;
}

void tb_pg_session_observe(const tb_pg_observer_t *observer) {
    state.observers = tb_grow(state.observers, state.observer_count, &state.observer_capacity,
                              sizeof(const tb_pg_observer_t *));
    state.observers[state.observer_count++] = observer;
}

/* ---- Input ---- */

static void pass_on(tb_str_t payload) {
    tb_str_t topic;
    if (!tb_str_take_until(&payload, ' ', &topic))
        return;
    for (size_t i = 0; i < state.observer_count; i++)
        if (state.observers[i]->topic && tb_str_is(topic, state.observers[i]->topic))
            state.observers[i]->notified(payload);
}

/* One at a time, since an observer's statements may bring more without end. */
static void pass_on_next(void *unused) {
    (void)unused;
    PGnotify *notification = state.id ? tb_pg_next_notification(state.pg) : NULL;
    if (!notification)
        return;
    tb_timer_set(state.notifying, 0);
    pass_on(tb_str(notification->extra));
    PQfreemem(notification);
}

static void on_input(int fd, short what, void *unused) {
    (void)fd, (void)what;
    tb_pg_read_input(state.pg);
    pass_on_next(unused);
}

static void stop_watching(void) {
    if (state.input)
        event_free(state.input);
    state.input = NULL;
    state.id = 0;
}

static void on_activity(bool is_closing) {
    if (!state.id)
        return;
    if (is_closing) {
        stop_watching();
        tb_timer_set(state.timer, 0);
    } else if (!tb_timer_is_set(state.notifying)) {
        tb_timer_set(state.notifying, 0); /* Some may have come with the statement's result. */
    }
}

/* ---- Beginning and keeping it ---- */

static void schedule_heartbeat(void) {
    const tb_ms_t interval = state.timeout / HEARTBEATS_PER_TIMEOUT;
    tb_timer_set(state.timer, interval < TB_SECOND ? interval : TB_SECOND);
}

static bool beat(tb_err_t *err) {
    static const tb_pg_statement_t heartbeat = {
        .sql = "SELECT heartbeat(), compatible_from, "
               "current_setting('transaction_read_only')::boolean FROM tightbeam_schema"};
    PGresult *result = tb_pg_run(state.pg, &heartbeat, NULL, err);
    const bool ok =
        result && tb_pg_schema_check_compatible(tb_pg_int(result, 0, 1), err) &&
        (!tb_pg_bool(result, 0, 2) || tb_fail(err, "the database has become read-only"));
    if (ok)
        state.replica_count = (unsigned)tb_pg_int(result, 0, 0);
    PQclear(result);
    return ok;
}

static bool take_lock(int64_t id, tb_err_t *err) {
    static const tb_pg_statement_t begin = {.sql = "SELECT begin_session($1, $2, $3)"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, id);
    tb_pg_add_text(&params, tb_str(state.replica));
    tb_pg_add_int(&params, state.timeout);
    PGresult *result = tb_pg_run(state.pg, &begin, &params, err);
    const bool ok =
        result && (tb_pg_bool(result, 0, 0) ||
                   tb_fail(err, "the database has not ended this replica's last session yet"));
    PQclear(result);
    return ok;
}

static void begin_session(void) {
    const int64_t id = (int64_t)(tb_random_number() >> 1 | 1);
    tb_err_t err;
    if (!tb_pg_connect(state.pg, &err) || !take_lock(id, &err) || !beat(&err)) {
        tb_pg_disconnect(state.pg, &err);
        tb_log(TB_DEBUG, "%s", err.text); /* The server logs it when it becomes unready. */
        state.retry_delay = tb_backoff(state.retry_delay, FIRST_RETRY, LONGEST_RETRY);
        tb_timer_set(state.timer, state.retry_delay);
        return;
    }
    state.id = id;
    state.input = tb_loop_event(tb_pg_socket(state.pg), EV_READ | EV_PERSIST, on_input, NULL);
    event_add(state.input, NULL);
    tb_timer_set(state.notifying, 0);
    schedule_heartbeat();
    tb_log(TB_INFO, "connected to the database as replica %s", state.replica);
    state.observers_have_session = true;
    for (size_t i = 0; i < state.observer_count; i++)
        if (state.observers[i]->began)
            state.observers[i]->began();
}

static void keep_session(void) {
    tb_err_t err;
    if (!beat(&err)) {
        tb_pg_disconnect(state.pg, &err);
        return;
    }
    state.retry_delay = 0;
    schedule_heartbeat();
    for (size_t i = 0; state.id && i < state.observer_count; i++)
        if (state.observers[i]->heartbeat)
            state.observers[i]->heartbeat();
}

/* The timer lets what the observers send leave before an attempt to connect blocks the loop. */
static void report_loss(void) {
    tb_log(TB_WARN, "%s; connecting again", tb_pg_problem(state.pg));
    state.observers_have_session = false;
    tb_timer_set(state.timer, state.retry_delay);
    /* It grows until a session has lasted for a heartbeat. */
    state.retry_delay = tb_backoff(state.retry_delay, FIRST_RETRY, LONGEST_RETRY);
    for (size_t i = 0; i < state.observer_count; i++)
        if (state.observers[i]->lost)
            state.observers[i]->lost();
}

static void on_timer(void *unused) {
    (void)unused;
    if (state.id)
        keep_session();
    else if (state.observers_have_session)
        report_loss();
    else
        begin_session();
}

void tb_pg_session_init(const tb_conf_t *conf) {
    memcpy(state.replica, conf->history.replica, sizeof state.replica);
    state.timeout = conf->history.postgres_timeout;
    state.timer = tb_timer_new(on_timer, NULL);
    state.notifying = tb_timer_new(pass_on_next, NULL);
    state.pg = tb_pg_new(conf->history.postgres_file, TB_PG_LOG_WORKER);
    tb_pg_set_time_limit(state.pg, state.timeout);
    tb_pg_on_activity(state.pg, on_activity);
}

void tb_pg_session_start(void) {
    begin_session();
}

void tb_pg_session_stop(void) {
    stop_watching();
    tb_timer_free(state.timer);
    tb_timer_free(state.notifying);
    tb_pg_free(state.pg);
    free(state.observers);
    memset(&state, 0, sizeof state);
}
