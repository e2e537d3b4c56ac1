/* Each replica has one Job for each model. They never fail, though the provider does. */
#include "replicas.h"

#include <inttypes.h>

#define SLOTS 4
#define JOBS ((size_t)SIM_REPLICAS * SIM_MODELS)

typedef struct {
    tb_result_stream_t stream;
    enum { FREE, ASSIGNED, STREAMING } state;
    tb_id_t id;
    relay_t *relay;
    history_t *history; /* With `turn`, for an own turn. */
    uint64_t turn;
    bool is_paused;
} slot_t;

typedef struct {
    tb_turn_poll_t poll;
    slot_t slots[SLOTS];
    bool is_waiting;
} job_t;

static job_t jobs[JOBS];

static replica_t *replica_of(const job_t *job) {
    return &sim_replicas[(job - jobs) / SIM_MODELS];
}

static slot_t *free_slot(job_t *job) {
    for (size_t i = 0; i < SLOTS; i++)
        if (job->slots[i].state == FREE)
            return &job->slots[i];
    return NULL;
}

static void on_assigned(tb_turn_poll_t *poll, const tb_assignment_t *assignment) {
    job_t *job = TB_OWNER(poll, job_t, poll);
    job->is_waiting = false;
    if (sim.is_dead)
        return;
    slot_t *slot = free_slot(job);
    *slot = (slot_t){.state = ASSIGNED};
    tb_str_copy(slot->id.hex, sizeof slot->id.hex, assignment->turn_id);
    sim.tallies[SIM_ASSIGNMENTS]++;
    if (assignment->relay) {
        slot->relay = relay_assigned(assignment);
        return;
    }
    slot->history = database_latest_turn(replica_of(job), assignment->conversation, &slot->turn);
    /* A replica that has lost its hold learns that only with its next append. */
    if (slot->turn == slot->history->last_turn)
        rendering_check(slot->history, assignment);
}

static void on_refused(tb_turn_poll_t *poll, tb_status_t status, const char *cause) {
    (void)poll, (void)status;
    sim_fail("a Job is refused: %s", cause);
}

bool jobs_ask(void) {
    SIM_EACH (i, JOBS) {
        job_t *job = &jobs[i];
        if (job->is_waiting || !free_slot(job) || replica_of(job)->is_stopped)
            continue;
        job->is_waiting = true;
        job->poll =
            (tb_turn_poll_t){on_assigned, on_refused, .capacity = SLOTS,
                             .profile = {.abilities = TB_ABILITY_RELAY, .provider = "fake"}};
        const tb_str_t model = tb_str(sim_models[i % SIM_MODELS]);
        tb_dispatcher_poll(tb_engine_dispatcher(replica_of(job)->engine), model, model, &job->poll);
        return true;
    }
    return false;
}

static void on_closed(tb_result_stream_t *stream, const char *cause) {
    (void)cause;
    TB_OWNER(stream, slot_t, stream)->state = FREE;
}

static void on_paused(tb_result_stream_t *stream, bool is_paused) {
    TB_OWNER(stream, slot_t, stream)->is_paused = is_paused;
}

static void claim(const job_t *job, slot_t *slot) {
    slot->stream = (tb_result_stream_t){.close = on_closed, .pause = on_paused};
    const bool holds = tb_dispatcher_claim(tb_engine_dispatcher(replica_of(job)->engine),
                                           tb_str(slot->id.hex), TB_STR(""), &slot->stream);
    slot->state = holds ? STREAMING : FREE;
    if (!holds || slot->relay)
        return;
    turn_t *turn = &slot->history->turns[slot->turn];
    SIM_CHECK(!turn->was_called, "turn %" PRIu64 " goes to the provider twice", slot->turn);
    turn->was_called = true;
}

static void stream(slot_t *slot) {
    tb_event_t *event = TB_NEW(sim.pool, tb_event_t, 1);
    if (slot->relay) {
        *event = relay_next_event(slot->relay);
    } else {
        *event = sim_chance(35) ? provider_delta() : provider_ending(TB_ERROR_OTHER, 1);
        if (tb_event_is_last(event))
            slot->history->turns[slot->turn].reported = event;
    }
    sim_trace("a Job sends event %d in %s", (int)event->type,
              slot->relay ? slot->relay->name.ptr : slot->history->name);
    tb_result_stream_event(&slot->stream, event);
}

bool jobs_work(void) {
    SIM_EACH (i, JOBS * SLOTS) {
        job_t *job = &jobs[i / SLOTS];
        slot_t *slot = &job->slots[i % SLOTS];
        if (slot->state == FREE || slot->is_paused || replica_of(job)->is_stopped)
            continue;
        if (slot->state == ASSIGNED)
            claim(job, slot);
        else
            stream(slot);
        return true;
    }
    return false;
}

void jobs_cut_off(const replica_t *replica) {
    for (job_t *job = jobs; job < jobs + JOBS; job++) {
        if (replica_of(job) != replica)
            continue;
        tb_turn_poll_cancel(&job->poll);
        job->is_waiting = false;
        for (slot_t *slot = job->slots; slot < job->slots + SLOTS; slot++) {
            const bool was_streaming = slot->state == STREAMING;
            slot->state = FREE;
            if (was_streaming)
                tb_result_stream_lost(&slot->stream);
        }
    }
}
