#include "server/worker.h"

#include "conf/tls_key_pair.h"
#include "core/guard.h"
#include "core/loop.h"
#include "grpc/inbox_service.h"
#include "grpc/record_service.h"
#include "grpc/service.h"
#include "grpc/standard.h"
#include "http/listener.h"
#include "http/request.h"
#include "policy/account_token.h"
#include "process/process.h"
#include "process/query_link.h"
#include "process/sandbox.h"
#include "process/shm.h"
#include "server/commands.h"
#include "server/conversation_logs.h"
#include "server/health_reports.h"
#include "server/liveness.h"
#include "server/metrics.h"
#include "server/readiness.h"
#include "server/replica_drain.h"
#include "server/shared_inbox.h"
#include "sidecar/listener.h"
#include "sidecar/mcp_link.h"
#include "store/client.h"
#include "store/erase_client.h"
#include "store/health_client.h"
#include "store/inbox_client.h"
#include "store/pause_client.h"
#include "store/place_client.h"
#include "store/replicas_client.h"
#include "store/spending_client.h"
#include "trace/link.h"

#include <string.h>

static struct {
    tb_server_state_t server_state;
    tb_metrics_t *metrics;
    tb_server_t *grpc;
    tb_health_t *health;
    tb_ipc_t *launcher;
    tb_timer_t *tick, *jobs_changed;
    tb_buf_t
        found; /* The Jobs that were running before this worker. Kept until the catalog has come. */
    bool knows_found;
    tb_buf_t exec_tokens; /* They may come before there is an engine. */
    bool was_ever_ready;
    bool drained;
    tb_ms_t started; /* In UTC. */
    tb_ms_t drain_deadline;
    int key_pair_fd; /* For the next configuration. */
} state = {.key_pair_fd = -1};

/* ---- The log worker ---- */

static void on_spending_restored(const tb_day_total_t *totals, size_t count) {
    tb_ledger_restore(tb_engine_ledger(state.server_state.engine), totals, count);
}

static void on_spending_stored(uint64_t number) {
    tb_ledger_stored(tb_engine_ledger(state.server_state.engine), number);
}

static void on_spending_failed(const char *cause) {
    tb_ledger_store_failed(tb_engine_ledger(state.server_state.engine), cause);
}

static void on_spending_shared(const tb_shared_scope_t *scope, const tb_shared_total_t *totals,
                               size_t count) {
    tb_ledger_share(tb_engine_ledger(state.server_state.engine), scope, totals, count);
}

static void on_spending_refused(uint64_t number) {
    tb_ledger_store_refused(tb_engine_ledger(state.server_state.engine), number);
}

static void on_place_decided(uint64_t number, const tb_place_decision_t *decision) {
    tb_turns_place_decided(tb_engine_turns(state.server_state.engine), number, decision);
}

static void on_inbox_restored(tb_str_t changes) {
    tb_channels_restore(tb_engine_channels(state.server_state.engine), changes);
}

static void on_inbox_fetched(tb_str_t key, tb_str_t value) {
    tb_channels_fetched(tb_engine_channels(state.server_state.engine), key, value);
}

static void on_inbox_synced(uint64_t number) {
    tb_channels_synced(tb_engine_channels(state.server_state.engine), number);
}

static void on_found_idle(const tb_erasure_target_t *idle, size_t count) {
    tb_erasures_add_idle(tb_engine_erasures(state.server_state.engine), idle, count);
}

static void on_erasure_begun(uint64_t tag, const char *conversation) {
    tb_erasures_join(tb_engine_erasures(state.server_state.engine), conversation, tag);
}

static void on_erasure_ended(uint64_t tag) {
    tb_erasures_leave(tb_engine_erasures(state.server_state.engine), tag);
}

/* ---- Clients that may no longer call ---- */

/* The engine ends their turns. What is not a turn, or not yet, is in the front ends. */
static void review_callers(void) {
    tb_service_review_uploads();
    tb_inbox_service_end_paused();
    tb_http_requests_review_uploads();
}

static void on_pause_changed(tb_str_t client, bool is_paused) {
    tb_engine_pause_client(state.server_state.engine, client, is_paused);
    review_callers();
}

static void on_pauses_replaced(tb_str_t names) {
    tb_engine_replace_pauses(state.server_state.engine, names);
    review_callers();
}

static void on_pause_stored(uint64_t id, tb_str_t client, tb_str_t failure) {
    tb_command_pause_stored(state.server_state.engine, id, client, failure);
}

/* ---- The launcher ---- */

static void send_wanted(void *unused) {
    (void)unused;
    if (tb_engine_is_starting(state.server_state.engine))
        return;
    tb_buf_t refs = {0};
    tb_scheduler_wanted(tb_engine_scheduler(state.server_state.engine), &refs);
    tb_ipc_send(state.launcher, &(tb_ipc_msg_t){TB_IPC_WANTED, .body = tb_buf_str(&refs)});
    tb_buf_free(&refs);
}

static void on_jobs_changed(void) {
    tb_timer_set(state.jobs_changed, 0);
}

static void on_job_ended(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_engine_job_ended(state.server_state.engine, (const tb_job_state_t *)msg->body.ptr);
}

static void tell_health(void) {
    const bool is_ready = !tb_readiness_obstacle(&state.server_state);
    state.was_ever_ready = state.was_ever_ready || is_ready;
    tb_health_set(state.health, is_ready);
}

static void adopt_found(void) {
    tb_engine_t *engine = state.server_state.engine;
    const tb_conf_t *conf = tb_engine_conf(engine);
    if (!tb_engine_is_starting(engine) || !state.knows_found || conf->awaits_catalog)
        return;
    const size_t adopted = tb_engine_adopt(engine, (const tb_job_state_t *)state.found.data,
                                           state.found.len / sizeof(tb_job_state_t));
    tb_buf_free(&state.found);
    tell_health();
    tb_log(TB_INFO, "serving: %zu models, %zu channels, %zu adopted Jobs", conf->model_count,
           conf->channel_count, adopted);
}

static void on_found(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!tb_engine_is_starting(state.server_state.engine))
        return;
    state.found.len = 0;
    tb_buf_add(&state.found, msg->body);
    state.knows_found = true;
    adopt_found();
}

static void on_job_socket(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_server_adopt(state.grpc, msg->fd);
}

static void link_peer(tb_worker_id_t peer, int fd) {
    static const tb_ipc_route_t launcher_routes[TB_IPC_COUNT] = {
        [TB_IPC_JOB_ENDED] = {on_job_ended, TB_ROUTE_OF(tb_job_state_t)},
        [TB_IPC_FOUND] = {on_found, .max_len = 2 * TB_JOBS_MAX * sizeof(tb_job_state_t)},
    };
    if (peer == TB_WORKER_LOG) {
        tb_store_link(fd);
        tb_budgets_store_all(tb_engine_budgets(state.server_state.engine));
    } else if (peer == TB_WORKER_TRACE) {
        tb_trace_link_open(fd);
    } else if (peer == TB_WORKER_WATCH) {
        tb_health_reports_link(state.server_state.engine, fd);
    } else if (peer == TB_WORKER_MCP) {
        tb_mcp_link_open(fd);
    } else if (peer == TB_WORKER_QUERY) {
        tb_query_link_open(fd, state.started);
    } else {
        tb_worker_link(&state.launcher, fd, launcher_routes);
        send_wanted(NULL);
    }
}

/* ---- The master ---- */

static void fetch_keys(void) {
    tb_worker_send_to_master(&(tb_ipc_msg_t){.type = TB_IPC_FETCH_KEYS});
}

static void on_workers(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    memcpy(state.server_state.workers, msg->body.ptr, sizeof state.server_state.workers);
    state.server_state.job_hangs = msg->id;
    tell_health();
    /* Only now have we read all that the master sends at a start. */
    if (state.server_state.workers[TB_WORKER_SERVER].ready)
        tb_metrics_serve(state.metrics);
}

static void on_key_pair(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.key_pair_fd = msg->fd;
}

static void use_exec_tokens(void) {
    tb_access_set_exec_tokens(tb_engine_access(state.server_state.engine),
                              (const tb_exec_token_t *)state.exec_tokens.data,
                              state.exec_tokens.len / sizeof(tb_exec_token_t));
}

static void on_exec_tokens(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.exec_tokens.len = 0;
    tb_buf_add(&state.exec_tokens, msg->body);
    if (state.server_state.engine) {
        use_exec_tokens();
        tb_inbox_service_reload(tb_engine_conf(state.server_state.engine));
    }
    tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_DONE, .id = msg->id});
}

static void on_command(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (msg->type == TB_IPC_STATUS || msg->type == TB_IPC_CONSOLE_STATUS)
        tb_command_status(&state.server_state, msg->id, msg->type == TB_IPC_CONSOLE_STATUS);
    else if (msg->type == TB_IPC_RESET)
        tb_command_reset(state.server_state.engine, msg->id, msg->body);
    else if (msg->type == TB_IPC_ERASE)
        tb_command_erase(state.server_state.engine, msg->id, msg->body);
    else if (msg->type == TB_IPC_CLIENT)
        tb_command_client(state.server_state.engine, msg->id,
                          (const tb_client_command_t *)msg->body.ptr);
    else
        tb_command_cancel(msg->id);
}

/* ---- Life ---- */

static void wake_at(tb_ms_t time) {
    tb_timer_set(state.tick, time - tb_clock_now());
}

static void on_tick(void *unused) {
    (void)unused;
    tb_engine_tick(state.server_state.engine);
}

static void on_drained(tb_ms_t deadline) {
    state.drain_deadline = deadline;
    state.drained = true;
    tb_loop_stop();
}

static bool take_key_pairs(const tb_conf_t *conf, tb_err_t *err) {
    const int fd = state.key_pair_fd;
    state.key_pair_fd = -1;
    if (!tb_conf_has_tls(conf))
        return true;
    tb_str_t pairs;
    if (!tb_shm_map(fd, &pairs, err))
        return false;
    const bool ok =
        (conf->grpc.security == TB_LISTEN_PLAINTEXT ||
         tb_server_set_key_pair(state.grpc, TB_LISTENER_GRPC, pairs, err)) &&
        (!conf->kubernetes.jobs_address[0] ||
         tb_server_set_key_pair(state.grpc, TB_LISTENER_JOBS, pairs, err)) &&
        (conf->http.security == TB_LISTEN_PLAINTEXT || tb_http_listener_set_key_pair(pairs, err));
    tb_shm_unmap(pairs);
    return ok;
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    static const tb_inbox_client_handlers_t inbox_handlers = {
        .restored = on_inbox_restored, .fetched = on_inbox_fetched, .stored = on_inbox_synced};
    static const tb_spending_client_handlers_t spending_handlers = {.restored =
                                                                        on_spending_restored,
                                                                    .stored = on_spending_stored,
                                                                    .failed = on_spending_failed,
                                                                    .shared = on_spending_shared,
                                                                    .refused = on_spending_refused};
    static const tb_pause_client_handlers_t pause_handlers = {
        .changed = on_pause_changed, .replaced = on_pauses_replaced, .stored = on_pause_stored};
    static const tb_erase_client_handlers_t erase_handlers = {.erased = tb_command_erased,
                                                              .found_idle = on_found_idle,
                                                              .begun = on_erasure_begun,
                                                              .ended = on_erasure_ended};
    static tb_engine_io_t io = {
        .host = {.now = tb_clock_now,
                 .utc = tb_clock_utc,
                 .wake_at = wake_at,
                 .new_id = tb_random_id},
        .store_spent = tb_store_spend,
        .store_spending = tb_spending_client_write,
        .places = {.take = tb_place_client_take, .release = tb_place_client_release},
        .inbox_file = {.write = tb_inbox_client_write, .fetch = tb_inbox_client_fetch},
        .erase_logs = tb_erase_client_send,
        .report_erasure_ready = tb_erase_client_report_ready,
        .wanted_jobs_changed = on_jobs_changed,
        .send_span = tb_trace_link_send,
        .fetch_keys = fetch_keys,
        .drained = on_drained,
    };
    /* It sees the agents' token and the Jobs' ids, and may have a TLS key. */
    tb_guard_memory();
    if (conf->kubernetes.clients)
        tb_account_token_prepare();
    state.grpc = tb_server_open(conf, err);
    if (!state.grpc || !take_key_pairs(conf, err))
        return false;
    tb_liveness_configure(conf);
    state.tick = tb_timer_new(on_tick, NULL);
    state.jobs_changed = tb_timer_new(send_wanted, NULL);
    tb_pause_client_init(&pause_handlers);
    io.logs = tb_conversation_logs_init(conf, &state.server_state.engine);
    tb_spending_client_init(&spending_handlers, tb_conf_has_database(conf));
    if (tb_conf_has_database(conf))
        tb_place_client_init(on_place_decided);
    tb_replicas_client_init(&state.launcher);
    tb_erase_client_init(&erase_handlers);
    tb_inbox_client_init(&inbox_handlers);
    if (conf->mode != TB_MODE_SIDECAR || conf->metrics.listen[0])
        tb_health_client_init(tb_conf_has_database(conf), tell_health);
    if (tb_conf_has_database(conf))
        io.shared_inbox = tb_shared_inbox_ops;
    state.server_state.engine = tb_engine_new(&io, conf);
    if (tb_conf_has_database(conf))
        tb_shared_inbox_start(state.server_state.engine);
    use_exec_tokens();
    tb_server_set_access(state.grpc, tb_engine_access(state.server_state.engine));
    tb_service_add(state.grpc, state.server_state.engine);
    tb_inbox_service_add(state.grpc, state.server_state.engine);
    tb_record_service_add(state.grpc, state.server_state.engine);
    state.health = tb_health_new(state.grpc);
    tell_health();
    tb_reflection_add(state.grpc);
    state.started = tb_clock_utc();
    state.server_state.start_time = (uint64_t)(state.started / TB_SECOND);
    if (conf->mode == TB_MODE_SIDECAR && !tb_sidecar_open(state.server_state.engine, err))
        return false;
    if (conf->http.listen[0] && !tb_http_listener_open(state.server_state.engine, err))
        return false;
    return !conf->metrics.listen[0] ||
           (state.metrics = tb_metrics_open(conf->metrics.listen, &state.server_state, err));
}

static void reload(const tb_conf_t *conf) {
    tb_err_t err;
    if (!take_key_pairs(conf, &err))
        tb_log(TB_ERROR, "%s; the previous certificate is still in use", err.text);
    tb_liveness_configure(conf);
    tb_server_reload(state.grpc, conf);
    tb_http_listener_reload(conf);
    tb_inbox_service_reload(conf);
    tb_engine_configure(state.server_state.engine, conf);
    review_callers();
    adopt_found();
}

static void drain_engine(tb_ms_t limit) {
    tb_engine_drain(state.server_state.engine, limit);
    tb_log(TB_INFO, "draining");
}

static void drain(void) {
    tb_engine_t *engine = state.server_state.engine;
    const tb_conf_t *conf = tb_engine_conf(engine);
    if (state.server_state.draining)
        return;
    state.server_state.draining = true;
    tell_health();
    tb_sidecar_drain();
    tb_http_listener_drain();
    if (tb_conf_drain_delay(conf) > 0)
        tb_replica_drain_begin(engine, state.grpc, state.was_ever_ready, drain_engine);
    else
        drain_engine(conf->grpc.drain_timeout);
}

static void finish(void) {
    if (!state.drained)
        return; /* The master has gone. */
    tb_sidecar_close();
    tb_http_listener_close(state.drain_deadline);
    tb_metrics_close(state.metrics);
    tb_server_close(state.grpc, state.drain_deadline);
    tb_trace_link_close();
    tb_health_reports_close();
    tb_health_free(state.health);
    tb_engine_free(state.server_state.engine);
}

const tb_worker_t tb_server_worker = {
    .name = "server",
    .start = start,
    .confine = tb_sandbox_enter,
    .reload = reload,
    .link = link_peer,
    .drain = drain,
    .finish = finish,
    .routes =
        {
            [TB_IPC_TLS_KEY_PAIR] = {on_key_pair, .has_fd = true},
            [TB_IPC_EXEC_TOKENS] = {on_exec_tokens,
                                    .max_len = TB_EXEC_TOKENS_MAX * sizeof(tb_exec_token_t)},
            [TB_IPC_JOB_SOCKET] = {on_job_socket, .has_fd = true},
            [TB_IPC_WORKERS] = {on_workers, TB_ROUTE_OF(state.server_state.workers)},
            [TB_IPC_STATUS] = {on_command},
            [TB_IPC_CONSOLE_STATUS] = {on_command},
            [TB_IPC_RESET] = {on_command, 1, TB_RESET_NAME_MAX},
            [TB_IPC_ERASE] = {on_command, 1, TB_RESET_NAME_MAX},
            [TB_IPC_CLIENT] = {on_command, TB_ROUTE_OF(tb_client_command_t)},
            [TB_IPC_CANCEL] = {on_command},
        },
};
