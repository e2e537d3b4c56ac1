#include "server/replica_drain.h"

#include "grpc/connection.h"
#include "grpc/inbox_service.h"
#include "grpc/service.h"
#include "http/connection.h"
#include "http/listener.h"

#define POLL 20

static struct {
    tb_engine_t *engine;
    tb_server_t *grpc;
    void (*ended)(tb_ms_t left);
    tb_timer_t *timer;
    tb_ms_t deadline;
    /* HTTP has no way to tell an idle client to move, and closing its connection could cross its
     * next request. So the replica waits for that request, or for the connection's usual end. The
     * wait ends at this time, which leaves a turn that comes late some time to finish. */
    tb_ms_t idle_deadline;
} state;

static bool has_work(void) {
    tb_inbox_proxy_t *proxy = tb_engine_inbox_proxy(state.engine);
    tb_inbox_proxy_stop_deliveries(proxy);
    const bool grpc_may_call = tb_connections_move_agents();
    const bool has_subscribers = tb_inbox_service_move_subscribers();
    const size_t http_connections =
        tb_clock_now() < state.idle_deadline ? tb_http_conns_in_use() : tb_http_conns_busy();
    return grpc_may_call || has_subscribers || http_connections > 0 || tb_service_has_uploads() ||
           tb_inbox_proxy_has_turns(proxy) || tb_engine_stats(state.engine).turns.open > 0;
}

static void move_clients(void *unused) {
    (void)unused;
    const tb_ms_t left = state.deadline - tb_clock_now();
    if (has_work() && left > 0) {
        tb_timer_set(state.timer, POLL);
        return;
    }
    tb_timer_free(state.timer);
    state.ended(left > 0 ? left : 0);
}

static void end_delay(void *unused) {
    const tb_conf_t *conf = tb_engine_conf(state.engine);
    state.deadline = tb_clock_now() + conf->grpc.drain_timeout;
    state.idle_deadline = tb_clock_now() + conf->grpc.drain_timeout / 2;
    tb_http_listener_stop_accepting();
    /* A Job's pod may have to call this port, and the Service no longer leads agents to it. */
    if (conf->launcher != TB_LAUNCHER_KUBERNETES)
        tb_server_stop_accepting(state.grpc);
    tb_log(TB_INFO, "moving the clients to other replicas");
    tb_timer_free(state.timer);
    state.timer = tb_timer_new(move_clients, NULL);
    move_clients(unused);
}

void tb_replica_drain_begin(tb_engine_t *engine, tb_server_t *grpc, bool waits_for_balancer,
                            void (*ended)(tb_ms_t left)) {
    const tb_ms_t delay = waits_for_balancer ? tb_conf_drain_delay(tb_engine_conf(engine)) : 0;
    tb_inbox_sharing_step_down(tb_engine_inbox_sharing(engine));
    state.engine = engine;
    state.grpc = grpc;
    state.ended = ended;
    state.timer = tb_timer_new(end_delay, NULL);
    tb_timer_set(state.timer, delay);
    tb_log(TB_INFO, "unready; serving for %g s more while traffic moves", TB_SECONDS(delay));
}
