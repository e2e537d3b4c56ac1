#include "store/postgres/health.h"

#include "store/postgres/session.h"
#include "store/protocol.h"

static uint64_t losses;

static void report(void) {
    tb_err_t err;
    const bool ok = tb_pg_worker_check(&err);
    const tb_database_stats_t stats = {.replicas = tb_pg_session_replica_count(),
                                       .statements = tb_pg_statement_count(tb_pg_session()),
                                       .losses = losses};
    tb_ipc_t *server = *tb_pg_worker_server();
    tb_ipc_send(server, &(tb_ipc_msg_t){TB_IPC_DATABASE_STATS, .body = TB_BYTES_OF(stats)});
    tb_ipc_send(server, &(tb_ipc_msg_t){TB_IPC_PROBE_REPLY, .body = tb_str(ok ? "" : err.text)});
}

static void on_lost(void) {
    losses++;
    report();
}

static void on_probe(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    report();
}

static void start(const tb_conf_t *conf) {
    (void)conf;
    static const tb_pg_observer_t observer = {.began = report, .lost = on_lost};
    tb_pg_session_observe(&observer);
}

static const tb_pg_route_t routes[] = {{TB_IPC_PROBE, {.handle = on_probe}}, {0}};

const tb_pg_part_t tb_pg_health_part = {.start = start, .server_routes = routes};
