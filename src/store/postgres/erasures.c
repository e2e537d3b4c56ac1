#include "store/postgres/erasures.h"

#include "core/list.h"
#include "history/erasure.h"
#include "store/postgres/session.h"

#include <stdlib.h>

typedef enum { STOPPING, STOPPED, RESUMING } erasure_state_t;

typedef struct {
    tb_link_t link;
    int64_t id;
    erasure_state_t state;
    bool was_in_use;
} erasure_t;

static struct {
    tb_list_t erasures;  /* Those that the server has been told of. */
    bool is_out_of_date; /* The table has to be read or written at the next heartbeat. */
} state = {.erasures = {{&state.erasures.ends, &state.erasures.ends}}};

static erasure_t *find(int64_t id) {
    TB_LIST_EACH (link, &state.erasures)
        if (TB_OWNER(link, erasure_t, link)->id == id)
            return TB_OWNER(link, erasure_t, link);
    return NULL;
}

static void forget(erasure_t *erasure) {
    tb_list_remove(&erasure->link);
    free(erasure);
}

static void tell_server(tb_ipc_type_t type, int64_t id, tb_str_t body) {
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){type, .id = (uint64_t)id, .body = body});
}

/* Makes this session's rows of erasure_pauses fit the list, and gives the open erasures. */
static PGresult *exchange_with_database(void) {
    static const tb_pg_statement_t statement = {
        .sql = "WITH resumed AS (DELETE FROM erasure_pauses"
               "  WHERE session = this_session() AND erasure <> ALL ($1)),"
               " paused AS (INSERT INTO erasure_pauses SELECT id, this_session(), was_in_use"
               "  FROM unnest($1, $2) AS given (id, was_in_use) ON CONFLICT DO NOTHING) "
               "SELECT id, conversation FROM open_erasures"};
    tb_pg_array_t ids = {.type = TB_PG_INT}, were_in_use = {.type = TB_PG_BOOL};
    TB_LIST_EACH (link, &state.erasures) {
        const erasure_t *erasure = TB_OWNER(link, erasure_t, link);
        if (erasure->state != STOPPING) {
            tb_pg_array_add_int(&ids, erasure->id);
            tb_pg_array_add_bool(&were_in_use, erasure->was_in_use);
        }
    }
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &ids);
    tb_pg_add_array(&params, &were_in_use);
    PGresult *open = tb_pg_run(tb_pg_session(), &statement, &params, &(tb_err_t){0});
    tb_pg_array_free(&ids);
    tb_pg_array_free(&were_in_use);
    return open;
}

static bool is_open(const PGresult *open, int64_t id) {
    for (int row = 0; row < PQntuples(open); row++)
        if (tb_pg_int(open, row, 0) == id)
            return true;
    return false;
}

static void update(void) {
    PGresult *open = *tb_pg_worker_server() ? exchange_with_database() : NULL;
    state.is_out_of_date = !open;
    if (!open)
        return;
    TB_LIST_EACH (link, &state.erasures) {
        erasure_t *erasure = TB_OWNER(link, erasure_t, link);
        if (erasure->state != RESUMING && !is_open(open, erasure->id)) {
            erasure->state = RESUMING;
            tell_server(TB_IPC_ERASURE_ENDED, erasure->id, TB_STR(""));
        }
    }
    for (int row = 0; row < PQntuples(open); row++) {
        if (find(tb_pg_int(open, row, 0)))
            continue;
        erasure_t *erasure = tb_alloc(sizeof *erasure);
        erasure->id = tb_pg_int(open, row, 0);
        tb_list_append(&state.erasures, &erasure->link);
        tb_erasure_target_t target = {0};
        tb_str_copy(target.id, sizeof target.id, tb_pg_str(open, row, 1));
        tell_server(TB_IPC_ERASURE_BEGUN, erasure->id, TB_BYTES_OF(target));
    }
    PQclear(open);
}

static void on_ready(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    erasure_t *erasure = find((int64_t)msg->id);
    if (!erasure || erasure->state != STOPPING)
        return;
    erasure->state = STOPPED;
    erasure->was_in_use = msg->body.ptr[0] != 0;
    update();
}

static void on_resumed(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    erasure_t *erasure = find((int64_t)msg->id);
    if (erasure)
        forget(erasure);
    update();
}

static void on_notified(tb_str_t detail) {
    (void)detail;
    update();
}

/* A command that is killed notifies nobody. */
static void on_heartbeat(void) {
    if (state.is_out_of_date || tb_list_first(&state.erasures))
        update();
}

static void forget_all(void) {
    TB_LIST_EACH (link, &state.erasures)
        forget(TB_OWNER(link, erasure_t, link));
}

static void on_server_linked(void) {
    forget_all();
    update();
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    static const tb_pg_observer_t observer = {
        .began = update, .heartbeat = on_heartbeat, .topic = "erasure", .notified = on_notified};
    tb_pg_session_observe(&observer);
}

static const tb_pg_route_t routes[] = {{TB_IPC_ERASURE_READY, {on_ready, TB_ROUTE_OF(bool)}},
                                       {TB_IPC_ERASURE_ENDED, {.handle = on_resumed}},
                                       {0}};

const tb_pg_part_t tb_pg_erasures_part = {.start = start,
                                          .server_linked = on_server_linked,
                                          .finish = forget_all,
                                          .server_routes = routes};
