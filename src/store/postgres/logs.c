#include "store/postgres/logs.h"

#include "core/loop.h"
#include "store/log_message.h"
#include "store/postgres/log_appends.h"
#include "store/postgres/log_reads.h"
#include "store/postgres/log_walk.h"
#include "store/postgres/session.h"

#include <stdlib.h>

#define BACKED_UP_POLL 2 /* In ms, while the server has not taken the replies so far. */

static struct {
    tb_timer_t *timer;
    tb_pg_array_t given_names, given_holds; /* To be given back. */
} state = {.given_names.type = TB_PG_TEXT, .given_holds.type = TB_PG_INT};

/* ---- Holds ---- */

/* Whatever fails, no hold may stay with a live session. So a failure ends the session. */
static void end_holds(const tb_pg_statement_t *statement, const tb_pg_params_t *params) {
    tb_pg_t *pg = tb_pg_session();
    tb_err_t err;
    if (!tb_pg_do(pg, statement, params, &err) && tb_pg_is_connected(pg))
        tb_pg_disconnect(pg, &err);
}

static void give_back(void) {
    static const tb_pg_statement_t statement = {.sql = "SELECT give_back($1, $2)"};
    if (state.given_holds.count == 0)
        return;
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &state.given_names);
    tb_pg_add_array(&params, &state.given_holds);
    end_holds(&statement, &params);
    tb_pg_array_free(&state.given_names);
    tb_pg_array_free(&state.given_holds);
}

/* The detail is "SESSION HOLD CONVERSATION". */
static void on_hold_free(tb_str_t detail) {
    char text[TB_LOG_NAME_SIZE + 48], *rest;
    tb_str_copy(text, sizeof text, detail);
    if (strtoll(text, &rest, 10) != tb_pg_session_id())
        return;
    tb_log_request_t body = {.hold = (uint64_t)strtoll(rest, &rest, 10)};
    tb_str_copy(body.name, sizeof body.name, tb_str_trim(tb_str(rest)));
    tb_ipc_send(*tb_pg_worker_server(),
                &(tb_ipc_msg_t){TB_IPC_HOLD_FREE, .body = TB_BYTES_OF(body)});
}

/* ---- Requests ---- */

static void serve(void *unused) {
    (void)unused;
    give_back();
    tb_pg_appends_store();
    if (tb_ipc_is_backed_up(*tb_pg_worker_server()))
        tb_timer_set(state.timer, BACKED_UP_POLL);
    else if (tb_pg_reads_serve())
        tb_timer_set(state.timer, 0);
}

static void serve_soon(void) {
    if (!tb_timer_is_set(state.timer))
        tb_timer_set(state.timer, 0);
}

static void on_read(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_log_request_t request = tb_log_request_read(msg);
    tb_pg_reads_add(&request, msg->id);
    serve_soon();
}

/* The append may fill its batch, which is then stored at once. */
static void on_append(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_log_request_t request = tb_log_request_read(msg);
    give_back();
    tb_pg_appends_add(&request, msg->id, tb_str_skip(msg->body, sizeof request));
    serve_soon();
}

static void on_close(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_log_request_t request = tb_log_request_read(msg);
    tb_pg_reads_forget(request.name);
}

static void on_give_back(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_log_request_t request = tb_log_request_read(msg);
    if (tb_pg_appends_use_hold(request.hold))
        tb_pg_appends_store();
    tb_pg_reads_drop_hold(request.hold);
    tb_pg_array_add_text(&state.given_names, tb_conversation_of_log(request.name));
    tb_pg_array_add_int(&state.given_holds, (int64_t)request.hold);
    if (state.given_holds.count == TB_PG_BATCH_MAX)
        give_back();
    serve_soon();
}

static void end_server_requests(void) {
    static const tb_pg_statement_t give_back_all = {.sql = "SELECT give_back_all()"};
    tb_pg_appends_drop();
    tb_pg_reads_forget_all();
    give_back();
    end_holds(&give_back_all, NULL);
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    static const tb_pg_observer_t observer = {.topic = "hold_free", .notified = on_hold_free};
    tb_pg_session_observe(&observer);
    tb_pg_reads_start();
    state.timer = tb_timer_new(serve, NULL);
}

static void finish(void) {
    tb_pg_appends_store();
    end_server_requests();
    tb_timer_free(state.timer);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_READ, {on_read, TB_ROUTE_OF(tb_log_request_t)}},
    {TB_IPC_APPEND,
     {on_append, .min_len = sizeof(tb_log_request_t), .max_len = TB_LOG_MESSAGE_MAX}},
    {TB_IPC_CLOSE, {on_close, TB_ROUTE_OF(tb_log_request_t)}},
    {TB_IPC_GIVE_BACK, {on_give_back, TB_ROUTE_OF(tb_log_request_t)}},
    {0},
};

const tb_pg_part_t tb_pg_logs_part = {.start = start,
                                      .server_linked = end_server_requests,
                                      .finish = finish,
                                      .server_routes = routes};
