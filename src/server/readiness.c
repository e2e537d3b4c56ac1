#include "server/readiness.h"

#include "server/liveness.h"
#include "store/health_client.h"

const char *tb_readiness_obstacle(const tb_server_state_t *server_state) {
    if (server_state->draining)
        return "draining";
    if (tb_engine_is_starting(server_state->engine))
        return "reading from Kubernetes";
    if (!server_state->workers[TB_WORKER_LOG].ready)
        return "the log worker is down";
    const char *stall = tb_liveness_stall(server_state->workers);
    return stall ? stall : tb_health_client_problem();
}
