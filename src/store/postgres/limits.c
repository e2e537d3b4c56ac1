#include "store/postgres/limits.h"

#include "core/loop.h"
#include "store/budget_file.h"
#include "store/postgres/places.h"
#include "store/postgres/session.h"
#include "store/postgres/shared_totals.h"
#include "store/spending_table.h"

#include <stdlib.h>

#define CHANGES_IN_BATCH_MAX 1024
#define APPEND_WAIT 20 /* How long a charge waits for the append that can take it along, in ms. */
#define TIDY_INTERVAL (3600 * TB_SECOND)

static struct {
    const tb_conf_t *conf;
    tb_timer_t *timer;
    uint64_t writer;      /* 0 until the server has said. */
    uint64_t last_number; /* Of the changes that have come. */
    tb_buf_t changes;     /* Of tb_spending_change_t. */
    tb_buf_t models;      /* Of tb_spent_t, one for each model and day. */
    bool owes_totals;     /* SPENDING_READ has had no DONE yet. */
    tb_ms_t next_tidy;
} state;

static void reply(tb_ipc_type_t type, uint64_t id, tb_str_t body) {
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){type, .id = id, .body = body});
}

/* ---- The batch ---- */

static const tb_spending_change_t *change_at(size_t index) {
    return (const tb_spending_change_t *)state.changes.data + index;
}

static size_t changes_in_batch(void) {
    const size_t count = state.changes.len / sizeof(tb_spending_change_t);
    return count < CHANGES_IN_BATCH_MAX ? count : CHANGES_IN_BATCH_MAX;
}

static bool has_batch(void) {
    return state.writer > 0 &&
           (state.changes.len > 0 || state.models.len > 0 || tb_pg_places_have_work());
}

static bool needs_check(void) {
    for (size_t i = 0; i < changes_in_batch(); i++)
        if (change_at(i)->is_reservation)
            return true;
    return tb_pg_places_are_wanted();
}

static void put_budget(tb_buf_t *out, const char *key, uint64_t budget) {
    if (budget != TB_NO_BUDGET)
        tb_json_add_uint(out, key, budget);
}

static void put_change(tb_buf_t *out, const tb_spending_change_t *change) {
    tb_json_add_uint(out, "number", change->number);
    tb_json_add_int(out, "day", change->day);
    tb_json_add_cstring(out, "client", change->client);
    tb_json_add_cstring(out, "model", change->model);
    tb_spending_put_amounts(out, change->spending);
    if (change->is_reservation) {
        tb_json_add_bool(out, "reserves", true);
        put_budget(out, "daily_tokens", change->budgets.daily_tokens);
        put_budget(out, "daily_cost", change->budgets.daily_cost);
        put_budget(out, "monthly_cost", change->budgets.monthly_cost);
    } else if (change->settles > 0) {
        tb_json_add_uint(out, "settles", change->settles);
    }
}

static void put_model(tb_buf_t *out, const tb_spent_t *spent) {
    const tb_model_t *model = tb_conf_model(state.conf, tb_str(spent->model));
    tb_json_add_cstring(out, "model", spent->model);
    tb_json_add_int(out, "day", spent->day);
    tb_json_add_uint(out, "tokens", spent->own_tokens);
    if (model && model->daily_tokens > 0)
        tb_json_add_uint(out, "daily_tokens", model->daily_tokens);
}

static void put_batch(tb_buf_t *out) {
    tb_json_add_uint(out, "writer", state.writer);
    if (state.changes.len > 0)
        TB_JSON_IN_ARRAY (out, "changes")
            for (size_t i = 0; i < changes_in_batch(); i++)
                TB_JSON_IN_OBJECT (out, NULL)
                    put_change(out, change_at(i));
    if (state.models.len > 0)
        TB_JSON_IN_ARRAY (out, "models")
            for (size_t at = 0; at < state.models.len; at += sizeof(tb_spent_t))
                TB_JSON_IN_OBJECT (out, NULL)
                    put_model(out, (const tb_spent_t *)(state.models.data + at));
    tb_pg_places_put(out);
    if (!needs_check())
        return;
    TB_JSON_IN_ARRAY (out, "checked_clients") {
        for (size_t i = 0; i < changes_in_batch(); i++)
            if (change_at(i)->is_reservation)
                tb_json_add_cstring(out, NULL, change_at(i)->client);
        tb_pg_places_put_clients(out);
    }
}

static bool is_among(const tb_json_t *numbers, uint64_t number) {
    TB_JSON_EACH_ITEM (item, numbers)
        if ((uint64_t)tb_json_number(item) == number)
            return true;
    return false;
}

/* The server gets the client's totals first, so that it can decide again. */
static bool send_refusals(const tb_json_t *refused, tb_err_t *err) {
    const char *told_client = "";
    for (size_t i = 0; i < changes_in_batch(); i++) {
        const tb_spending_change_t *change = change_at(i);
        if (!is_among(refused, change->number))
            continue;
        if (strcmp(told_client, change->client) != 0 &&
            !tb_pg_shared_totals_send_client(state.writer, change->client, change->day, err))
            return false;
        told_client = change->client;
        reply(TB_IPC_SPENDING_REFUSED, change->number, TB_STR(""));
    }
    return true;
}

/* `result` is what store_limits() has returned. */
static bool end_batch(tb_str_t result, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read(pool, result, err);
    if (root)
        tb_pg_places_stored(tb_json_get(root, "decisions"));
    const bool ok = root && send_refusals(tb_json_get(root, "refused"), err);
    tb_pool_free(pool);
    if (!ok)
        return false;
    const size_t count = changes_in_batch();
    if (count > 0)
        reply(TB_IPC_SPENDING_DONE, change_at(count - 1)->number, TB_STR(""));
    tb_buf_consume(&state.changes, count * sizeof(tb_spending_change_t));
    state.models.len = 0;
    return true;
}

/* The batch becomes the last parameter, and its outcome is the last column. */
static PGresult *run_with_batch(const tb_pg_statement_t *statement, tb_pg_params_t *params,
                                bool *is_stored, tb_err_t *err) {
    tb_buf_t batch = {0};
    TB_JSON_DOCUMENT (&batch)
        put_batch(&batch);
    tb_pg_add_text(params, tb_buf_str(&batch));
    PGresult *result = tb_pg_run(tb_pg_session(), statement, params, err);
    tb_buf_free(&batch);
    *is_stored = result && end_batch(tb_pg_str(result, 0, PQnfields(result) - 1), err);
    return result;
}

static bool store_batch(tb_err_t *err) {
    static const tb_pg_statement_t store = {.sql = "SELECT store_limits($1::jsonb)"};
    static const tb_pg_statement_t check = {.sql = "CALL check_limits($1::jsonb, NULL)"};
    bool is_stored;
    PQclear(run_with_batch(needs_check() ? &check : &store, &(tb_pg_params_t){0}, &is_stored, err));
    return is_stored;
}

static void flush(void) {
    tb_timer_clear(state.timer);
    tb_err_t err;
    while (has_batch()) {
        if (store_batch(&err))
            continue;
        tb_pg_places_failed(err.text);
        if (state.changes.len > 0)
            reply(TB_IPC_SPENDING_FAILED, 0, tb_str(err.text));
        return;
    }
}

static bool needs_own_statement(void) {
    return needs_check() || state.changes.len > CHANGES_IN_BATCH_MAX * sizeof(tb_spending_change_t);
}

/* If the statement fails, the batch's timer is still set, and reports that. */
PGresult *tb_pg_limits_run_with(const tb_pg_statement_t *statement, tb_pg_params_t *params,
                                tb_err_t *err) {
    if (needs_own_statement())
        flush();
    if (!has_batch() || needs_own_statement()) {
        tb_pg_add_text(params, TB_STR("{}"));
        return tb_pg_run(tb_pg_session(), statement, params, err);
    }
    bool is_stored;
    PGresult *result = run_with_batch(statement, params, &is_stored, err);
    if (is_stored)
        tb_timer_clear(state.timer);
    return result;
}

static void on_flush(void *unused) {
    (void)unused;
    flush();
}

/* A turn's charge comes first, then its model's total and its place, and then its ending. */
static bool expects_append(void) {
    return state.changes.len > 0;
}

/* What no turn waits for can go with an append. */
static void flush_soon(bool is_awaited) {
    if (is_awaited || !tb_timer_is_set(state.timer))
        tb_timer_set(state.timer, is_awaited ? 0 : APPEND_WAIT);
}

/* ---- The server's messages ---- */

static void on_writer(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.writer = msg->id;
}

static void send_all_totals(void) {
    tb_err_t err;
    state.owes_totals = !tb_pg_shared_totals_send_all(state.writer, &err);
    if (state.owes_totals)
        reply(TB_IPC_SPENDING_FAILED, 0, tb_str(err.text));
    else
        reply(TB_IPC_SPENDING_DONE, 0, TB_STR(""));
}

static void on_spending_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    if (state.writer > 0)
        send_all_totals();
}

/* After a failure the server sends again what is still in the batch. */
static void on_spending_write(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_spending_change_t change;
    memcpy(&change, msg->body.ptr, sizeof change);
    if (!tb_spending_change_valid(&change))
        tb_die("the server sent a change of spending that cannot exist");
    if (change.number > state.last_number) {
        state.last_number = change.number;
        tb_buf_add(&state.changes, TB_BYTES_OF(change));
    }
    flush_soon(change.is_reservation);
}

static void on_spent(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_spent_t spent;
    if (!tb_spent_decode(msg->body, &spent) || spent.own_tokens == 0)
        return;
    flush_soon(!expects_append());
    for (size_t at = 0; at < state.models.len; at += sizeof spent) {
        tb_spent_t *known = (tb_spent_t *)(state.models.data + at);
        if (known->day == spent.day && strcmp(known->model, spent.model) == 0) {
            *known = spent;
            return;
        }
    }
    tb_buf_add(&state.models, TB_BYTES_OF(spent));
}

static void on_places(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_pg_places_receive(msg);
    flush_soon(msg->type != TB_IPC_PLACE_RELEASE || !expects_append());
}

/* ---- Life ---- */

static void tidy(void) {
    static const tb_pg_statement_t statement = {.sql = "SELECT tidy_limits($1, $2, $3)"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, TB_MODEL_DAYS);
    tb_pg_add_int(&params, TB_SPENDING_SUMS_MAX);
    tb_pg_add_int(&params, TB_BUDGET_DAYS);
    tb_err_t err;
    state.next_tidy = tb_clock_now() + TIDY_INTERVAL;
    if (!tb_pg_do(tb_pg_session(), &statement, &params, &err) &&
        tb_pg_is_connected(tb_pg_session()))
        tb_log(TB_WARN, "cannot merge old sums of spending: %s", err.text);
}

static void on_heartbeat(void) {
    if (state.writer == 0)
        return;
    flush();
    if (state.owes_totals)
        send_all_totals();
    else
        tb_pg_shared_totals_refresh(state.writer);
    if (tb_clock_now() >= state.next_tidy)
        tidy();
}

static void on_began(void) {
    tb_pg_shared_totals_forget();
    on_heartbeat();
}

static void on_notified(tb_str_t detail) {
    if (tb_str_is(detail, "all"))
        tb_pg_shared_totals_forget();
    if (state.writer > 0)
        tb_pg_shared_totals_refresh(state.writer);
}

static void start(const tb_conf_t *conf) {
    static const tb_pg_observer_t observer = {
        .began = on_began, .heartbeat = on_heartbeat, .topic = "spending", .notified = on_notified};
    (void)conf;
    state.timer = tb_timer_new(on_flush, NULL);
    tb_pg_session_observe(&observer);
}

static void configure(const tb_conf_t *conf) {
    state.conf = conf;
}

/* What cannot be stored now was never acknowledged, and its reservations count as spent. */
static void drop_writer(void) {
    tb_buf_free(&state.changes);
    tb_buf_free(&state.models);
    tb_pg_places_clear();
    tb_pg_shared_totals_forget();
    state.writer = state.last_number = 0;
    state.owes_totals = false;
}

/* The earlier server's batch is stored first. The new one must get no reply to that. */
static void on_server_linked(void) {
    tb_ipc_t **server = tb_pg_worker_server(), *new_server = *server;
    *server = NULL;
    flush();
    *server = new_server;
    drop_writer();
}

static void finish(void) {
    flush();
    drop_writer();
}

static const tb_pg_route_t server_routes[] = {
    {TB_IPC_SPENDING_WRITER, {.handle = on_writer}},
    {TB_IPC_SPENDING_READ, {.handle = on_spending_read}},
    {TB_IPC_SPENDING_WRITE, {on_spending_write, TB_ROUTE_OF(tb_spending_change_t)}},
    {TB_IPC_SPENT, {on_spent, TB_ROUTE_OF(tb_spent_t)}},
    {TB_IPC_PLACES_OPEN, {on_places, .max_len = TB_PLACES_MAX * sizeof(uint64_t)}},
    {TB_IPC_PLACE_TAKE, {on_places, TB_ROUTE_OF(tb_place_request_t)}},
    {TB_IPC_PLACE_RELEASE, {.handle = on_places}},
    {0},
};

const tb_pg_part_t tb_pg_limits_part = {
    .start = start,
    .configure = configure,
    .server_linked = on_server_linked,
    .finish = finish,
    .server_routes = server_routes,
};
