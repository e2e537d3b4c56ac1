/* One run: events in random order, then a calm in which everything must come right. */
#include "parties.h"
#include "points.h"
#include "relay.h"
#include "steps.h"

#define PROBES_MAX 8 /* Each but the last must be refused by the provider. */

static const sim_step_t kinds[] = {
    {disk_work, 60, .goes_on = true},
    {inbox_file_work, 20, .goes_on = true},
    {spending_work, 30, .goes_on = true},
    {server_tick, 40, .goes_on = true},
    {launcher_work, 20, .goes_on = true},
    {llm_jobs_ask, 30, .goes_on = true},
    {llm_jobs_work, 60, .goes_on = true},
    {channel_jobs_work, 20, .goes_on = true},
    {agents_ask, 15, .goes_on = true},
    {agents_subscribe, 1, true, true},
    {relay_agents_ask, 8, .is_optional = true},
    {relay_agents_resume, 5, .goes_on = true},
    {relay_agents_hang_up, 2, .is_optional = true},
    {relay_agents_pause, 2, .is_optional = true},
    {llm_jobs_change_directory, 1, .is_optional = true},
    {server_wait, .weight = 10},
    {agents_hang_up, 3, .is_optional = true},
    {channel_jobs_write, 3, .is_optional = true},
    {channel_jobs_repeat, 1, .is_optional = true},
    {llm_jobs_idle_out, 2, .is_optional = true},
    {llm_jobs_pretend, 1, .is_optional = true},
    {launcher_disturb, 2, .is_optional = true},
    {operator_reload, 1, .is_optional = true},
    {clients_pause, 1, .is_optional = true},
    {operator_reset, 1, .is_optional = true},
    {eraser_command, 1, .is_optional = true},
    {eraser_offer_idle, 1, .is_optional = true},
    {canceller_cancel, 1, .is_optional = true},
    {canceller_watch, 1, .is_optional = true},
    {operator_drain, 1, .is_optional = true},
    {server_crash, 1, .is_optional = true},
};

static const char *unfinished(void) {
    if (agents_are_waiting() || relay_agents_are_waiting() ||
        tb_engine_stats(sim.engine).turns.open > 0)
        return "a turn";
    if (eraser_is_waiting())
        return "an erasure";
    if (canceller_is_waiting())
        return "a cancel";
    return tb_engine_is_draining(sim.engine) ? "a drain" : chats_unfinished();
}

static void restart_if_drained(void) {
    if (!server_has_drained())
        return;
    sim.tallies[SIM_DRAINS]++;
    server_stop();
    server_start();
}

static const sim_world_t world = {kinds, TB_COUNT(kinds), server_sleep, unfinished,
                                  restart_if_drained};

static void probe(const char *conversation) {
    for (size_t i = 0; i < PROBES_MAX; i++) {
        tb_turn_error_t ending;
        agents_probe(conversation, &ending);
        steps_settle(&world, false);
        if (ending.code == 0)
            return;
        SIM_CHECK(ending.code == 400, "%s fails with %d though faults have stopped", conversation,
                  (int)ending.code);
    }
    sim_fail("%s never takes a turn again", conversation);
}

/* The model's Job may be the original's, which cannot relay. */
static void probe_relayed(size_t conversation) {
    int32_t code = -1;
    relay_agents_probe(conversation, &code);
    steps_settle(&world, false);
    SIM_CHECK(code == 0 || code == TB_UNSUPPORTED_CODE,
              "a relayed turn fails with %d though faults have stopped", (int)code);
}

void sim_run(void) {
    sim.pool = tb_pool_new();
    sim.now = TB_SECOND;
    sim.fault_rate = 12U << sim_below(5);
    points_check_rare_states();
    operator_install();
    server_start();
    steps_storm(&world);

    sim_trace("faults stop");
    sim.is_calm = true;
    sim.fault_rate = 0;
    operator_repair();
    steps_settle(&world, false);
    /* Until a cancel's wait for the agent is over, its conversation refuses turns. And a model that
     * has been failing is still skipped, also for a fallback that cannot serve. */
    const tb_ms_t end = tb_host_deadline_in(tb_engine_host(sim.engine),
                                            TB_CANCEL_GRACE + sim.conf->turns.skip_time);
    while (sim.now < end && steps_take(&world, server_sleep)) {
        steps_settle(&world, false);
        if (sim.now < end)
            tb_host_wake_by(tb_engine_host(sim.engine), end);
    }
    for (size_t i = 0; history_at(i); i++)
        probe(history_at(i)->name);
    for (size_t i = 0; i < SIM_RELAY_CONVERSATIONS; i++)
        probe_relayed(i);
    steps_settle(&world, true);
    server_check_empty();
    server_stop();
}
