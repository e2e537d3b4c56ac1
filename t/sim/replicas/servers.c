/* The replicas: their engines' hosts, and what befalls them. */
#include "core/memory_account.h"
#include "replicas.h"

#include <stdio.h>

replica_t sim_replicas[SIM_REPLICAS];

static tb_ms_t now(void) {
    return sim.now;
}

static tb_id_t new_id(void) {
    tb_id_t id;
    snprintf(id.hex, sizeof id.hex, "%032x", sim_serial());
    return id;
}

static void ignore_spent(const tb_spent_t *spent) {
    (void)spent;
}

static void ignore_spending(const tb_spending_change_t *change) {
    (void)change;
}

static void ignore_wanted_jobs(void) {}

/* An engine's callbacks do not say whose they are, so each replica has its own. */
#define CALLBACKS(n)                                                                               \
    static void wake_at_##n(tb_ms_t time) {                                                        \
        sim_replicas[n].wake = time;                                                               \
    }                                                                                              \
    static void drained_##n(tb_ms_t deadline) {                                                    \
        (void)deadline;                                                                            \
        sim_replicas[n].has_drained = true;                                                        \
    }                                                                                              \
    static void *open_##n(const char *name, tb_conversation_t *conversation) {                     \
        return database_open(&sim_replicas[n], name, conversation);                                \
    }                                                                                              \
    static const tb_engine_io_t io_##n = {                                                         \
        .host = {.now = now, .utc = now, .wake_at = wake_at_##n, .new_id = new_id},                \
        .logs = {.open = open_##n,                                                                 \
                 .append = database_append,                                                        \
                 .close = database_close,                                                          \
                 .catch_up = database_catch_up,                                                    \
                 .append_again = database_append_again,                                            \
                 .give_back = database_give_back,                                                  \
                 .log_id = database_log_id},                                                       \
        .store_spent = ignore_spent,                                                               \
        .store_spending = ignore_spending,                                                         \
        .wanted_jobs_changed = ignore_wanted_jobs,                                                 \
        .drained = drained_##n}

CALLBACKS(0);
CALLBACKS(1);
CALLBACKS(2);

static void start(replica_t *replica) {
    static const tb_engine_io_t *const ios[SIM_REPLICAS] = {&io_0, &io_1, &io_2};
    const size_t number = (size_t)(replica - sim_replicas);
    sim_trace("the server starts at replica %zu", number);
    *replica = (replica_t){number, .wake = SIM_NEVER, .session = replica->session + 1};
    replica->engine = tb_engine_new(ios[number], sim.conf);
}

static bool tick(replica_t *replica) {
    if (replica->wake > sim.now)
        return false;
    sim_trace("tick at replica %zu", replica->number);
    replica->wake = SIM_NEVER;
    tb_engine_tick(replica->engine);
    return true;
}

/* A dead engine is still taken apart in good order, so that what it leaks shows. */
static void stop(replica_t *replica) {
    database_crash(replica);
    replica->session++;
    sim.is_dead = true;
    sim.engine = replica->engine;
    talkers_cut_off(replica);
    relay_agents_cut_off();
    jobs_cut_off(replica);
    const tb_ms_t time = sim.now;
    tb_engine_drain(replica->engine, sim.conf->grpc.drain_timeout);
    while (!replica->has_drained) {
        if (database_work() || tick(replica))
            continue;
        SIM_CHECK(replica->wake != SIM_NEVER, "a drain never ends");
        sim.now = replica->wake;
    }
    tb_engine_free(replica->engine);
    sim.now = time;
    sim.is_dead = false;
}

static void install_conf(void) {
    tb_conf_t *settings = TB_NEW(sim.pool, tb_conf_t, 1);
    settings->launcher = TB_LAUNCHER_EXTERNAL;
    settings->grpc.drain_timeout = (sim_chance(50) ? 1 : 20) * TB_SECOND;
    settings->history.idle_timeout = (sim_chance(20) ? 1 : 300) * TB_SECOND;
    settings->turns.start_timeout = settings->turns.claim_timeout = 30 * TB_SECOND;
    settings->turns.timeout = 600 * TB_SECOND;
    settings->turns.max_queued = sim_chance(30) ? 1 : 64;
    settings->turns.max_open = 4096;
    settings->max_memory_mib = 2048;
    tb_model_t *models = TB_NEW(sim.pool, tb_model_t, SIM_MODELS);
    for (size_t i = 0; i < SIM_MODELS; i++) {
        tb_model_t *model = &models[i];
        *model = (tb_model_t){.concurrency = 4, .stall_timeout = 60 * TB_SECOND};
        tb_str_copy(model->name, sizeof model->name, tb_str(sim_models[i]));
        tb_str_copy(model->launch.job_id, sizeof model->launch.job_id, tb_str(sim_models[i]));
        if (sim_chance(50))
            tb_globs_add(&model->fallbacks, tb_str(sim_models[(i + 1) % SIM_MODELS]),
                         &(tb_err_t){0});
    }
    const tb_str_t catalog = {(const char *)models, SIM_MODELS * sizeof *models};
    sim.conf = tb_conf_with_catalog(settings, catalog, SIM_MODELS);
}

void servers_start(void) {
    install_conf();
    for (size_t i = 0; i < SIM_REPLICAS; i++)
        start(&sim_replicas[i]);
}

void servers_stop(void) {
    for (size_t i = 0; i < SIM_REPLICAS; i++)
        stop(&sim_replicas[i]);
    SIM_CHECK(tb_memory_used() == 0, "memory stays in the account");
}

replica_t *servers_draw(void) {
    replica_t *replica = &sim_replicas[sim_below(SIM_REPLICAS)];
    sim.engine = replica->engine;
    return replica->is_stopped ? NULL : replica;
}

bool servers_tick(void) {
    SIM_EACH (i, SIM_REPLICAS)
        if (!sim_replicas[i].is_stopped && tick(&sim_replicas[i]))
            return true;
    return false;
}

bool servers_sleep(void) {
    tb_ms_t wake = SIM_NEVER;
    for (size_t i = 0; i < SIM_REPLICAS; i++)
        if (sim_replicas[i].wake < wake)
            wake = sim_replicas[i].wake;
    if (wake == SIM_NEVER || wake <= sim.now)
        return false;
    sim.now = wake;
    return true;
}

bool servers_disturb(void) {
    replica_t *replica = servers_draw();
    if (!replica || !sim_fault(50))
        return false;
    sim.tallies[SIM_LOG_FAULTS]++;
    if (sim_chance(20)) {
        sim_trace("replica %zu is killed", replica->number);
        sim.tallies[SIM_CRASHES]++;
        stop(replica);
        start(replica);
    } else if (sim_chance(15)) {
        sim_trace("replica %zu drains", replica->number);
        tb_engine_drain(replica->engine, sim.conf->grpc.drain_timeout);
    } else {
        (*(sim_chance(50) ? &replica->is_stopped : &replica->is_cut_off)) = true;
        replica->session += replica->is_cut_off || sim_chance(70);
        sim_trace("replica %zu is %s", replica->number,
                  replica->is_stopped ? "stopped" : "cut off");
    }
    return true;
}

bool servers_recover(void) {
    SIM_EACH (i, SIM_REPLICAS) {
        replica_t *replica = &sim_replicas[i];
        if (!replica->is_stopped && !replica->is_cut_off)
            continue;
        sim_trace("replica %zu is back", i);
        replica->is_stopped = replica->is_cut_off = false;
        return true;
    }
    return false;
}

bool servers_replace_drained(void) {
    for (replica_t *replica = sim_replicas; replica < sim_replicas + SIM_REPLICAS; replica++) {
        if (!replica->has_drained)
            continue;
        sim.tallies[SIM_DRAINS]++;
        stop(replica);
        start(replica);
        return true;
    }
    return false;
}

bool servers_have_open_turns(void) {
    for (size_t i = 0; i < SIM_REPLICAS; i++)
        if (tb_engine_stats(sim_replicas[i].engine).turns.open > 0 ||
            tb_engine_is_draining(sim_replicas[i].engine))
            return true;
    return false;
}
