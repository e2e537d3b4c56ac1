#include "store/postgres/live_replicas.h"

#include "store/postgres/session.h"

static void report(void) {
    static const tb_pg_statement_t list = {
        .sql = "SELECT string_agg(DISTINCT replica, ' ') FROM sessions WHERE session_is_alive(id)"};
    PGresult *result = tb_pg_run(tb_pg_session(), &list, NULL, &(tb_err_t){0});
    if (!result)
        return; /* The next heartbeat tries again. */
    const tb_str_t replicas = tb_pg_str(result, 0, 0);
    if (replicas.len <= TB_LIVE_REPLICAS_MAX)
        tb_ipc_send(*tb_pg_worker_server(),
                    &(tb_ipc_msg_t){TB_IPC_LIVE_REPLICAS, .body = replicas});
    PQclear(result);
}

static void start(const tb_conf_t *conf) {
    static const tb_pg_observer_t observer = {.heartbeat = report};
    if (conf->launcher == TB_LAUNCHER_KUBERNETES)
        tb_pg_session_observe(&observer);
}

const tb_pg_part_t tb_pg_live_replicas = {.start = start};
