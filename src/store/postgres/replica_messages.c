#include "store/postgres/replica_messages.h"

#include "core/log.h"
#include "core/loop.h"
#include "store/postgres/session.h"
#include "store/replica_message.h"

#include <inttypes.h>
#include <stdio.h>

/* One statement sends or takes about this much. */
#define BATCH_COUNT 256
#define BATCH_BYTES (4 * TB_MIB)
/* An address whose server takes no message for this long is closed, which bounds the table. */
#define LONGEST_WAIT (60 * TB_SECOND)
#define BACKED_UP_PAUSE 20

static struct {
    tb_replica_address_t own;
    tb_buf_t others; /* The tb_replica_address_t of those that were open at the last look, or have
                        sent. */
    tb_pg_array_t receivers, topics, bodies; /* The messages that are not sent yet. */
    tb_timer_t *send_timer, *take_timer;
} state = {.receivers.type = TB_PG_INT, .topics.type = TB_PG_TEXT, .bodies.type = TB_PG_BYTES};

static void tell_server(tb_ipc_type_t type, tb_replica_address_t other, tb_str_t topic,
                        tb_str_t json) {
    tb_replica_message_header_t header = {state.own, other, ""};
    tb_str_copy(header.topic, sizeof header.topic, topic);
    tb_buf_t body = {0};
    tb_buf_add(&body, TB_BYTES_OF(header));
    tb_buf_add(&body, json);
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){type, .body = tb_buf_str(&body)});
    tb_buf_free(&body);
}

/* ---- The address ---- */

static void drop_unsent(void) {
    tb_pg_array_free(&state.receivers);
    tb_pg_array_free(&state.topics);
    tb_pg_array_free(&state.bodies);
}

static void forget_address(void) {
    state.own = TB_NO_REPLICA;
    tb_buf_free(&state.others);
    drop_unsent();
}

/* The next heartbeat, or the next session, opens another. */
static void close_address(void) {
    if (state.own == TB_NO_REPLICA)
        return;
    forget_address();
    tell_server(TB_IPC_REPLICA_ADDRESS, TB_NO_REPLICA, TB_STR(""), TB_STR(""));
}

/* Closes the address if the statement fails. The session reports a database that is away. */
static PGresult *run(const tb_pg_statement_t *statement, const tb_pg_params_t *params) {
    tb_err_t err;
    PGresult *result = tb_pg_run(tb_pg_session(), statement, params, &err);
    if (!result && state.own != TB_NO_REPLICA && tb_pg_is_connected(tb_pg_session()))
        tb_log(TB_ERROR, "cannot exchange messages with the other replicas: %s", err.text);
    if (!result)
        close_address();
    return result;
}

static void open_address(void) {
    static const tb_pg_statement_t statement = {.sql = "SELECT open_replica_address()"};
    if (!*tb_pg_worker_server() || !tb_pg_session_id())
        return;
    PGresult *result = run(&statement, NULL);
    if (!result)
        return;
    state.own = tb_pg_int(result, 0, 0);
    PQclear(result);
    tell_server(TB_IPC_REPLICA_ADDRESS, TB_NO_REPLICA, TB_STR(""), TB_STR(""));
}

static void on_server_linked(void) {
    forget_address();
    open_address();
}

/* ---- Sending ---- */

static void send_all(void *unused) {
    (void)unused;
    static const tb_pg_statement_t statement = {.sql =
                                                    "SELECT send_replica_messages($1, $2, $3, $4)"};
    if (state.receivers.count == 0)
        return;
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, state.own);
    tb_pg_add_array(&params, &state.receivers);
    tb_pg_add_array(&params, &state.topics);
    tb_pg_add_array(&params, &state.bodies);
    PGresult *result = run(&statement, &params);
    if (result && !tb_pg_bool(result, 0, 0))
        close_address();
    PQclear(result);
    drop_unsent();
}

static void on_send(void *unused, const tb_ipc_msg_t *msg) {
    tb_replica_message_header_t header;
    memcpy(&header, msg->body.ptr, sizeof header);
    if (state.own == TB_NO_REPLICA || header.own != state.own)
        return;
    tb_pg_array_add_int(&state.receivers, header.other);
    tb_pg_array_add_text(&state.topics,
                         (tb_str_t){header.topic, strnlen(header.topic, sizeof header.topic)});
    tb_pg_array_add_bytes(&state.bodies, tb_str_skip(msg->body, sizeof header));
    if (state.bodies.count == BATCH_COUNT || state.bodies.encoded.len >= BATCH_BYTES)
        send_all(unused);
    else if (!tb_timer_is_set(state.send_timer))
        tb_timer_set(state.send_timer, 0);
}

/* ---- Receiving ---- */

static bool is_listed(const tb_buf_t *list, tb_replica_address_t address) {
    for (size_t i = 0; i < list->len / sizeof address; i++)
        if (((const tb_replica_address_t *)list->data)[i] == address)
            return true;
    return false;
}

static void note_other(tb_replica_address_t other) {
    if (other != TB_NO_REPLICA && other != state.own && !is_listed(&state.others, other))
        tb_buf_add(&state.others, TB_BYTES_OF(other));
}

/* Returns true if no message is left. Otherwise it goes on by itself. */
static bool take_batch(void) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT * FROM take_replica_messages($1, $2, $3)"};
    if (state.own == TB_NO_REPLICA || !*tb_pg_worker_server())
        return false;
    if (tb_ipc_is_backed_up(*tb_pg_worker_server())) {
        tb_timer_set(state.take_timer, BACKED_UP_PAUSE);
        return false;
    }
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, state.own);
    tb_pg_add_int(&params, BATCH_COUNT);
    tb_pg_add_int(&params, BATCH_BYTES);
    PGresult *result = run(&statement, &params);
    if (!result)
        return false;
    size_t bytes = 0;
    for (int row = 0; row < PQntuples(result); row++) {
        const tb_replica_address_t sender = tb_pg_int(result, row, 0);
        note_other(sender);
        bytes += tb_pg_str(result, row, 2).len;
        tell_server(TB_IPC_REPLICA_MESSAGE, sender, tb_pg_str(result, row, 1),
                    tb_pg_str(result, row, 2));
    }
    const bool is_full = PQntuples(result) == BATCH_COUNT || bytes >= BATCH_BYTES;
    PQclear(result);
    if (is_full)
        tb_timer_set(state.take_timer, 0);
    return !is_full;
}

static void on_take_timer(void *unused) {
    (void)unused;
    take_batch();
}

static void on_notified(tb_str_t receiver) {
    char own[24];
    snprintf(own, sizeof own, "%" PRId64, state.own);
    if (tb_str_is(receiver, own) && !tb_timer_is_set(state.take_timer))
        tb_timer_set(state.take_timer, 0);
}

/* ---- Addresses that have gone ---- */

/* The server first gets the last message from such an address. If more than one batch waits, the
 * report waits for the next heartbeat. */
static void report_gone(const tb_buf_t *open) {
    tb_buf_t gone = {0}, kept = {0};
    for (size_t i = 0; i < state.others.len / sizeof(tb_replica_address_t); i++) {
        const tb_replica_address_t other = ((const tb_replica_address_t *)state.others.data)[i];
        if (!is_listed(open, other))
            tb_buf_add(&gone, TB_BYTES_OF(other));
    }
    if (gone.len > 0 && take_batch()) {
        for (size_t i = 0; i < state.others.len / sizeof(tb_replica_address_t); i++) {
            const tb_replica_address_t other = ((const tb_replica_address_t *)state.others.data)[i];
            if (is_listed(&gone, other))
                tell_server(TB_IPC_REPLICA_ADDRESS_GONE, other, TB_STR(""), TB_STR(""));
            else
                tb_buf_add(&kept, TB_BYTES_OF(other));
        }
        tb_buf_free(&state.others);
        state.others = kept;
    }
    tb_buf_free(&gone);
}

static void on_heartbeat(void) {
    static const tb_pg_statement_t statement = {.sql = "SELECT * FROM check_replica_addresses($1)"};
    if (state.own == TB_NO_REPLICA) {
        open_address();
        return;
    }
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, LONGEST_WAIT);
    PGresult *result = run(&statement, &params);
    if (!result)
        return;
    tb_buf_t open = {0};
    for (int row = 0; row < PQntuples(result); row++) {
        const tb_replica_address_t address = tb_pg_int(result, row, 0);
        tb_buf_add(&open, TB_BYTES_OF(address));
        note_other(address);
    }
    PQclear(result);
    if (is_listed(&open, state.own))
        report_gone(&open);
    else
        close_address();
    tb_buf_free(&open);
}

/* ---- The part ---- */

static void on_session_began(void) {
    if (state.own == TB_NO_REPLICA)
        open_address();
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    static const tb_pg_observer_t observer = {.began = on_session_began,
                                              .lost = close_address,
                                              .heartbeat = on_heartbeat,
                                              .topic = "replica_messages",
                                              .notified = on_notified};
    state.send_timer = tb_timer_new(send_all, NULL);
    state.take_timer = tb_timer_new(on_take_timer, NULL);
    tb_pg_session_observe(&observer);
}

static void finish(void) {
    send_all(NULL);
    forget_address();
    tb_timer_free(state.send_timer);
    tb_timer_free(state.take_timer);
}

static const tb_pg_route_t routes[] = {
    {TB_IPC_REPLICA_MESSAGE,
     {on_send, sizeof(tb_replica_message_header_t),
      .max_len = sizeof(tb_replica_message_header_t) + TB_REPLICA_MESSAGE_MAX}},
    {0},
};

const tb_pg_part_t tb_pg_replica_messages_part = {
    .start = start, .server_linked = on_server_linked, .finish = finish, .server_routes = routes};
