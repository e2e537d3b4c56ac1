/* One run of the replicas: events in random order, then a calm in which all must come right. */
#include "../steps.h"
#include "replicas.h"

static bool ask_over_http(void) {
    return servers_draw() && relay_agents_ask();
}

/* A request whose references were filled in may thus go to another replica. */
static bool resume_over_http(void) {
    return servers_draw() && relay_agents_resume();
}

static bool pass_time(void) {
    sim.now += (tb_ms_t)sim_below(sim_fault(1) ? 70 * TB_SECOND : 300);
    return true;
}

static const sim_step_t kinds[] = {
    {database_work, 100, .goes_on = true},
    {holds_notify, 20, .goes_on = true},
    {servers_tick, 40, .goes_on = true},
    {jobs_ask, 30, .goes_on = true},
    {jobs_work, 60, .goes_on = true},
    {servers_recover, 1, .goes_on = true},
    {servers_replace_drained, 10, .goes_on = true},
    {resume_over_http, 5, .goes_on = true},
    {pass_time, .weight = 10},
    {talkers_ask, 10, .is_optional = true},
    {talkers_hang_up, 1, .is_optional = true},
    {ask_over_http, 20, .is_optional = true},
    {relay_agents_hang_up, 1, .is_optional = true},
    {relay_agents_pause, 1, .is_optional = true},
    {servers_disturb, 2, .is_optional = true},
    {database_erase, 1, .is_optional = true},
};

static const char *unfinished(void) {
    return talkers_are_waiting() || relay_agents_are_waiting() || servers_have_open_turns()
               ? "a turn"
               : NULL;
}

static const sim_world_t world = {kinds, TB_COUNT(kinds), servers_sleep, .unfinished = unfinished};

static void probe(replica_t *replica) {
    for (size_t i = 0; history_at(i); i++) {
        bool is_answered = false;
        talkers_probe(replica, history_at(i)->name, &is_answered);
        steps_settle(&world, false);
        SIM_CHECK(is_answered, "%s fails though faults have stopped", history_at(i)->name);
    }
    for (size_t i = 0; i < SIM_RELAY_CONVERSATIONS; i++) {
        int32_t code = -1;
        sim.engine = replica->engine;
        relay_agents_probe(i, &code);
        steps_settle(&world, false);
        SIM_CHECK(code == 0, "a relayed turn fails with %d though faults have stopped", (int)code);
    }
}

void sim_run_replicas(void) {
    sim.pool = tb_pool_new();
    sim.now = TB_SECOND;
    sim.fault_rate = 12U << sim_below(5);
    sim.client_count = 1;
    servers_start();
    steps_storm(&world);

    sim_trace("faults stop");
    sim.is_calm = true;
    sim.fault_rate = 0;
    steps_settle(&world, false);
    holds_check_free();
    for (size_t i = 0; i < SIM_REPLICAS; i++)
        probe(&sim_replicas[i]);
    holds_check_free();
    steps_settle(&world, true);
    database_check_unused();
    servers_stop();
}
