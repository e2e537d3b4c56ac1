#include "steps.h"

#define STORM_STEPS_MAX 4000
#define CALM_STEPS_MAX 20000

bool steps_take(const sim_world_t *world, bool (*step)(void)) {
    if (!step())
        return false;
    sim.tallies[SIM_STEPS]++;
    if (world->after_step)
        world->after_step();
    return true;
}

void steps_storm(const sim_world_t *world) {
    size_t *bounds = TB_NEW(sim.pool, size_t, world->kind_count), total = 0;
    for (size_t i = 0; i < world->kind_count; i++) {
        const sim_step_t *kind = &world->kinds[i];
        const bool is_left_out = kind->is_optional && sim_chance(25);
        bounds[i] = total += is_left_out ? 0 : (size_t)kind->weight << sim_below(4);
    }
    for (size_t left = 1 + sim_below(STORM_STEPS_MAX); left > 0;) {
        const size_t drawn = sim_below(total);
        size_t i = 0;
        while (drawn >= bounds[i])
            i++;
        left -= steps_take(world, world->kinds[i].step);
    }
}

static bool take_any(const sim_world_t *world) {
    SIM_EACH (i, world->kind_count)
        if (world->kinds[i].goes_on && steps_take(world, world->kinds[i].step))
            return true;
    return false;
}

void steps_settle(const sim_world_t *world, bool to_the_end) {
    for (size_t i = 0; i < CALM_STEPS_MAX; i++) {
        if (take_any(world) ||
            ((to_the_end || world->unfinished()) && steps_take(world, world->sleep)))
            continue;
        SIM_CHECK(!world->unfinished(), "%s waits for ever", world->unfinished());
        return;
    }
    sim_fail("the engine does not come to rest");
}
