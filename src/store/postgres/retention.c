#include "store/postgres/retention.h"

#include "core/log.h"
#include "core/loop.h"
#include "store/inbox_erasure.h"
#include "store/postgres/checkpointer.h"
#include "store/postgres/detached_logs.h"
#include "store/postgres/eraser.h"
#include "store/postgres/inbox_table.h"
#include "store/postgres/session.h"
#include "store/protocol.h"
#include "store/retention.h"
#include "store/retention_clock.h"

#define PASS_INTERVAL (3600 * TB_SECOND)
#define NOTE_INTERVAL (600 * TB_SECOND)
#define FIRST_WAIT TB_SECOND /* So that the server has read its inbox. */
#define STEP_PAUSE 8         /* Milliseconds. */
#define OFFER_PAUSE 200      /* Unless the server's answer comes sooner. */
#define REST_FACTOR 4
#define LOGS_PER_STEP 128
#define TRIES 4

#define LAST_USES "SELECT name, version, appended_ms, line_start FROM last_uses "
enum { NAME, VERSION, APPENDED_MS, LINE_START };

typedef enum { USED, IDLE, UNDATED } use_t;

static struct {
    uint32_t days;
    tb_timer_t *next_step, *next_note;
    /* Of the pass that is under way. */
    bool is_in_pass;
    tb_ms_t cutoff;
    char last_name[TB_LOG_NAME_SIZE];
    size_t undated;
    size_t undated_before; /* In the pass before. */
} state;

static void log_failure(const tb_err_t *err) {
    if (tb_pg_is_connected(tb_pg_session()))
        tb_log(TB_ERROR, "history.retention_days cannot erase conversations: %s", err->text);
}

/* ---- The clock ---- */

/* If another replica has written since `before` was read, its note is as good as this one. */
static bool store_clock(const tb_retention_clock_t *clock, tb_str_t before, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "INSERT INTO retention_clock (clock) VALUES ($1) ON CONFLICT (is_the_row)"
               " DO UPDATE SET clock = $1 WHERE retention_clock.clock = $2"};
    tb_buf_t json = {0};
    tb_retention_clock_encode(clock, &json);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_buf_str(&json));
    tb_pg_add_text(&params, before);
    const bool ok = tb_pg_do(tb_pg_session(), &statement, &params, err);
    tb_buf_free(&json);
    return ok;
}

static bool find_cutoff(tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT now_ms(), coalesce((SELECT clock FROM retention_clock), '')"};
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, NULL, err);
    if (!result)
        return false;
    const tb_str_t before = tb_pg_str(result, 0, 1);
    tb_retention_clock_t clock = {0};
    bool ok = before.len == 0 || tb_retention_clock_decode(&clock, before) ||
              tb_fail(err, "the table retention_clock is damaged; check the database's clock, and "
                           "then delete that table's row");
    const tb_ms_t gap = tb_retention_clock_note(&clock, tb_pg_int(result, 0, 0), 0);
    if (gap > 0)
        tb_log(TB_WARN,
               "the clock has jumped forward by %.1f days, or no replica applied "
               "history.retention_days for that long; that time does not count, unless you delete "
               "the row of the table retention_clock",
               (double)gap / (double)TB_DAY);
    ok = ok && store_clock(&clock, before, err);
    state.cutoff = tb_retention_clock_cutoff(&clock, state.days);
    PQclear(result);
    return ok;
}

static void on_note_timer(void *unused) {
    (void)unused;
    const tb_ms_t began = tb_clock_now();
    const bool has_more = tb_pg_detached_logs_delete_some(tb_pg_session());
    if (!has_more && state.days > 0 && !state.is_in_pass)
        find_cutoff(&(tb_err_t){0});
    tb_timer_set(state.next_note,
                 has_more ? REST_FACTOR * (tb_clock_now() - began) + STEP_PAUSE : NOTE_INTERVAL);
}

/* The command deletes them itself, unless it is killed. */
static void on_detached(tb_str_t detail) {
    (void)detail;
    tb_timer_set(state.next_note, FIRST_WAIT);
}

/* ---- A pass ---- */

/* A line has the time of its replica's clock, which may be wrong. So the database must agree. */
static use_t use_of(const PGresult *uses, int row) {
    tb_timestamp_t time;
    if (!tb_conversation_id_valid(tb_pg_str(uses, row, NAME)) ||
        !tb_retention_time_of_line(tb_pg_str(uses, row, LINE_START), &time))
        return UNDATED;
    return tb_retention_is_before(&time, state.cutoff) &&
                   tb_pg_int(uses, row, APPENDED_MS) < state.cutoff
               ? IDLE
               : USED;
}

static void end_pass(tb_ms_t wait) {
    state.is_in_pass = false;
    state.last_name[0] = '\0';
    state.undated = 0;
    if (state.days > 0)
        tb_timer_set(state.next_step, wait);
    else
        tb_timer_clear(state.next_step);
}

static void offer(const tb_erasure_target_t *idle, size_t count) {
    tb_ipc_send(
        *tb_pg_worker_server(),
        &(tb_ipc_msg_t){TB_IPC_IDLE_LOGS, .body = {(const char *)idle, count * sizeof *idle}});
}

static void look_at(const PGresult *uses) {
    tb_erasure_target_t idle[TB_ERASURE_BATCH_MAX] = {0};
    size_t count = 0;
    int row = 0;
    for (; row < PQntuples(uses) && count < TB_ERASURE_BATCH_MAX; row++) {
        const use_t use = use_of(uses, row);
        tb_str_copy(state.last_name, sizeof state.last_name, tb_pg_str(uses, row, NAME));
        state.undated += use == UNDATED;
        if (use == IDLE)
            tb_str_copy(idle[count++].id, TB_CONVERSATION_SIZE, tb_str(state.last_name));
    }
    if (count > 0) {
        offer(idle, count);
        tb_timer_set(state.next_step, OFFER_PAUSE);
    }
    if (row == PQntuples(uses) && row < LOGS_PER_STEP) {
        tb_retention_report_undated(state.undated, &state.undated_before);
        end_pass(PASS_INTERVAL);
    }
}

static void take_step(void *unused) {
    (void)unused;
    static const tb_pg_statement_t statement = {.sql = LAST_USES
                                                "WHERE name > $1 ORDER BY name LIMIT $2"};
    tb_timer_set(state.next_step, STEP_PAUSE);
    if (tb_ipc_is_backed_up(*tb_pg_worker_server()))
        return;
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(state.last_name));
    tb_pg_add_int(&params, LOGS_PER_STEP);
    tb_err_t err;
    state.is_in_pass = state.is_in_pass || find_cutoff(&err);
    PGresult *uses =
        state.is_in_pass ? tb_pg_run(tb_pg_session(), &statement, &params, &err) : NULL;
    if (uses) {
        look_at(uses);
    } else {
        log_failure(&err);
        end_pass(PASS_INTERVAL);
    }
    PQclear(uses);
}

/* ---- Erasing what the server does not use ---- */

typedef struct {
    tb_erasure_target_t targets[TB_ERASURE_BATCH_MAX];
    size_t count;
    tb_pg_array_t versions;
} confirmed_t;

static bool confirm_row(confirmed_t *confirmed, const PGresult *uses, int row, tb_str_t inbox,
                        tb_err_t *err) {
    const tb_str_t name = tb_pg_str(uses, row, NAME);
    tb_buf_t waiting = {0};
    const bool ok = tb_inbox_erasure_plan(&(tb_inbox_erasure_t){.conversation = name.ptr}, inbox,
                                          &waiting, err);
    if (ok && waiting.len == 0) {
        tb_str_copy(confirmed->targets[confirmed->count++].id, TB_CONVERSATION_SIZE, name);
        tb_pg_array_add_text(&confirmed->versions, tb_pg_str(uses, row, VERSION));
    }
    tb_buf_free(&waiting);
    return ok;
}

static bool confirm(tb_pg_array_t *names, confirmed_t *confirmed, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = LAST_USES "WHERE name = ANY ($1) AND NOT EXISTS (SELECT FROM holds"
                         " WHERE conversation = name AND session_is_alive(session))"};
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, names);
    PGresult *uses = tb_pg_run(tb_pg_session(), &statement, &params, err);
    tb_buf_t inbox = {0};
    bool ok = uses && (PQntuples(uses) == 0 || tb_pg_inbox_read(tb_pg_session(), &inbox, err));
    for (int row = 0; ok && row < PQntuples(uses); row++)
        ok =
            use_of(uses, row) != IDLE || confirm_row(confirmed, uses, row, tb_buf_str(&inbox), err);
    tb_buf_free(&inbox);
    PQclear(uses);
    return ok;
}

static bool erase_idle(tb_pg_array_t *names, bool *is_done, tb_err_t *err) {
    confirmed_t confirmed = {.versions.type = TB_PG_TEXT};
    *is_done = true;
    const bool ok = confirm(names, &confirmed, err) &&
                    (confirmed.count == 0 ||
                     tb_pg_erase_rows(tb_pg_session(), tb_pg_checkpointer_key(), confirmed.targets,
                                      confirmed.count, &confirmed.versions, is_done, err));
    tb_pg_array_free(&confirmed.versions);
    if (!ok || !*is_done || confirmed.count == 0)
        return ok;
    tb_pg_detached_logs_delete_some(tb_pg_session()); /* The timer does the rest. */
    for (size_t i = 0; i < confirmed.count; i++)
        tb_log(TB_INFO, "conversation \"%s\": erased because of history.retention_days",
               confirmed.targets[i].id);
    return true;
}

static void on_erase(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_ms_t began = tb_clock_now();
    tb_pg_array_t names = {.type = TB_PG_TEXT};
    for (size_t at = 1; at + sizeof(tb_erasure_target_t) <= msg->body.len;
         at += sizeof(tb_erasure_target_t)) {
        const tb_str_t name = {msg->body.ptr + at,
                               strnlen(msg->body.ptr + at, TB_CONVERSATION_SIZE)};
        if (tb_conversation_id_valid(name))
            tb_pg_array_add_text(&names, name);
    }
    tb_err_t err;
    bool ok = true, is_done = state.days == 0 || state.cutoff == 0;
    for (int tries = 0; ok && !is_done && tries < TRIES; tries++)
        ok = erase_idle(&names, &is_done, &err);
    tb_pg_array_free(&names);
    if (!ok)
        log_failure(&err);
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){.type = TB_IPC_LOGS_ERASED});
    if (state.is_in_pass)
        tb_timer_set(state.next_step, REST_FACTOR * (tb_clock_now() - began) + STEP_PAUSE);
}

/* A replica has erased these. A server drops from its memory whatever it is offered. */
static void on_erased(tb_str_t names) {
    tb_erasure_target_t erased[TB_ERASURE_BATCH_MAX] = {0};
    size_t count = 0;
    for (tb_str_t name; count < TB_ERASURE_BATCH_MAX && tb_str_next_line(&names, &name);)
        if (tb_conversation_id_valid(name))
            tb_str_copy(erased[count++].id, TB_CONVERSATION_SIZE, name);
    if (count > 0)
        offer(erased, count);
}

/* ---- The part ---- */

static void restart(void) {
    end_pass(FIRST_WAIT);
    tb_timer_set(state.next_note, FIRST_WAIT);
}

static void configure(const tb_conf_t *conf) {
    state.days = conf->history.retention_days;
    state.cutoff = 0;
    end_pass(*tb_pg_worker_server() ? 0 : FIRST_WAIT);
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    static const tb_pg_observer_t observer = {
        .began = restart, .topic = "erased_idle", .notified = on_erased};
    static const tb_pg_observer_t cleaner = {.topic = "detached", .notified = on_detached};
    tb_pg_session_observe(&observer);
    tb_pg_session_observe(&cleaner);
    state.next_step = tb_timer_new(take_step, NULL);
    state.next_note = tb_timer_new(on_note_timer, NULL);
}

static void finish(void) {
    tb_timer_free(state.next_step);
    tb_timer_free(state.next_note);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_ERASE_LOGS,
     {on_erase, 1 + sizeof(tb_erasure_target_t), .max_len = 1 + TB_ERASURE_TARGETS_SIZE}},
    {0}};

const tb_pg_part_t tb_pg_retention_part = {.start = start,
                                           .configure = configure,
                                           .server_linked = restart,
                                           .finish = finish,
                                           .server_routes = routes};
