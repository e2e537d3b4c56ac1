#include "store/postgres/worker.h"

#include "conf/memory_default.h"
#include "store/postgres/answers.h"
#include "store/postgres/checkpointer.h"
#include "store/postgres/confinement.h"
#include "store/postgres/erasures.h"
#include "store/postgres/health.h"
#include "store/postgres/inbox.h"
#include "store/postgres/limits.h"
#include "store/postgres/live_replicas.h"
#include "store/postgres/logs.h"
#include "store/postgres/pauses.h"
#include "store/postgres/points.h"
#include "store/postgres/quota.h"
#include "store/postgres/replica_messages.h"
#include "store/postgres/retention.h"
#include "store/postgres/serving.h"
#include "store/postgres/session.h"
#include "store/protocol.h"

/* They start in this order, and finish in the opposite one. Pauses come first, so that no turn
 * begins before the server knows them. The checkpointer comes before points and logs, so that it
 * signs their last work. Health is last, so that the others have begun their session when it
 * reports that. */
static const tb_pg_part_t *const parts[] = {
    &tb_pg_pauses_part,       &tb_pg_limits_part,   &tb_pg_replica_messages_part,
    &tb_pg_inbox_part,        &tb_pg_live_replicas, &tb_pg_serving_part,
    &tb_pg_checkpointer_part, &tb_pg_points_part,   &tb_pg_logs_part,
    &tb_pg_answers_part,      &tb_pg_quota_part,    &tb_pg_erasures_part,
    &tb_pg_retention_part,    &tb_pg_health_part,
};

static struct {
    char postgres_file[TB_PATH_SIZE];
    tb_ipc_t *server, *query;
    tb_ipc_route_t server_routes[TB_IPC_COUNT], query_routes[TB_IPC_COUNT];
} state;

tb_ipc_t **tb_pg_worker_server(void) {
    return &state.server;
}

bool tb_pg_worker_check(tb_err_t *err) {
    if (tb_pg_session_problem())
        return tb_fail(err, "%s", tb_pg_session_problem());
    for (size_t i = 0; i < TB_COUNT(parts); i++)
        if (parts[i]->check && !parts[i]->check(err))
            return false;
    return true;
}

static void link_server(int fd) {
    tb_worker_link(&state.server, fd, state.server_routes);
    tb_ipc_pace_requests(state.server);
    for (size_t i = 0; i < TB_COUNT(parts); i++)
        if (parts[i]->server_linked)
            parts[i]->server_linked();
}

static void link_query(int fd) {
    for (size_t i = 0; i < TB_COUNT(parts); i++)
        if (parts[i]->query_unlinking)
            parts[i]->query_unlinking();
    tb_worker_link(&state.query, fd, state.query_routes);
}

static void link_peer(tb_worker_id_t peer, int fd) {
    if (peer == TB_WORKER_QUERY)
        link_query(fd);
    else
        link_server(fd);
}

static void configure(const tb_conf_t *conf) {
    tb_line_limit_memory(tb_memory_part(conf->max_memory_mib, TB_PART_LOG_WORKER));
    for (size_t i = 0; i < TB_COUNT(parts); i++)
        if (parts[i]->configure)
            parts[i]->configure(conf);
}

static void add_routes(tb_ipc_route_t *all, const tb_pg_route_t *added) {
    for (; added && added->route.handle; added++)
        all[added->type] = added->route;
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    (void)err;
    memcpy(state.postgres_file, conf->history.postgres_file, sizeof state.postgres_file);
    tb_pg_session_init(conf);
    for (size_t i = 0; i < TB_COUNT(parts); i++) {
        add_routes(state.server_routes, parts[i]->server_routes);
        add_routes(state.query_routes, parts[i]->query_routes);
        if (parts[i]->start)
            parts[i]->start(conf);
    }
    configure(conf);
    return true;
}

static bool confine(tb_err_t *err) {
    if (!tb_pg_confine(state.postgres_file, false, err))
        return false;
    tb_pg_session_start();
    return true;
}

static void finish(void) {
    for (size_t i = TB_COUNT(parts); i-- > 0;)
        if (parts[i]->finish)
            parts[i]->finish();
    tb_pg_session_stop();
}

const tb_worker_t tb_pg_log_worker = {
    .name = "log",
    .start = start,
    .reload = configure,
    .confine = confine,
    .link = link_peer,
    .finish = finish,
    .routes[TB_IPC_SIGNING_KEY] = {tb_pg_checkpointer_on_key, .has_fd = true},
    .routes[TB_IPC_LOG_COMMAND] = {tb_pg_checkpointer_on_command, TB_ROUTE_OF(tb_log_command_t)},
};
