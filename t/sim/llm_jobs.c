/* LLM Jobs. Every fifth process is the Rust original's, which calls the provider before it claims.
 */
#include "parties.h"
#include "relay.h"

#include <inttypes.h>
#include <stdio.h>

#define SLOTS_MAX 3

/* Room for one turn in a Job. */
typedef struct {
    tb_result_stream_t stream;
    enum { FREE, ASSIGNED, STREAMING } state;
    tb_id_t id;
    history_t *history;
    uint64_t turn;
    tb_error_kind_t judgement;
    size_t messages;
    relay_t *relay; /* For a relayed turn, in place of the four above. */
    tb_job_profile_t assumed;
    bool is_outdated; /* An own turn that the Job will return. */
    sim_call_t call;
    bool is_paused;
} slot_t;

typedef struct {
    tb_turn_poll_t poll;
    slot_t slots[SLOTS_MAX];
    tb_id_t passed_over; /* A turn that the original took and will not answer. */
    bool is_waiting;
    tb_job_profile_t profile;
    uint32_t max_tokens; /* In its credential directory, which it reads for each turn. */
} job_t;

static job_t jobs[SIM_PROCESSES];
static tb_id_t claimed; /* The id of the latest turn that was claimed. */

static bool is_original(size_t index) {
    return index % 5 == 4;
}

static slot_t *free_slot(job_t *job) {
    for (size_t i = 0; i < (is_original((size_t)(job - jobs)) ? 1 : SLOTS_MAX); i++)
        if (job->slots[i].state == FREE)
            return &job->slots[i];
    return NULL;
}

static bool is_idle(const job_t *job) {
    for (size_t i = 0; i < SLOTS_MAX; i++)
        if (job->slots[i].state != FREE)
            return false;
    return true;
}

static void call_provider(slot_t *slot) {
    spending_call(&slot->call);
    turn_t *turn = &slot->history->turns[slot->turn];
    SIM_CHECK(!turn->was_called, "turn %" PRIu64 " goes to the provider twice", slot->turn);
    turn->was_called = true;
}

/* Where the controller answers a chat itself, it retries only what it has repaired, or an error
 * that may pass once it has waited. A turn that a pause has cancelled is run again. */
static void check_own_retry(const history_t *history) {
    const turn_t *turn = &history->turns[history->last_turn], *before = turn - 1;
    const tb_str_t message_id = turn->start->start.reply_to;
    if (message_id.len == 0 || chats_was_delivered(message_id) || history->last_turn == 1 ||
        before->disruptions != turn->disruptions || !before->ending ||
        before->ending->type == TB_RECORD_CANCELLED ||
        !tb_str_eq(before->start->start.reply_to, message_id))
        return;
    const tb_turn_error_t *error = &before->ending->ending.error;
    if (tb_turn_error_is_log_failure(error))
        return; /* Spending could not be stored, so the message was delivered again. */
    const bool may_pass = error->code == 429 || (error->code >= 500 && error->code != 507);
    const bool is_refusal = error->origin != TB_FROM_TIGHTBEAM && error->kind != TB_ERROR_INPUT &&
                            (error->code / 100 == 4 || error->code == 500 || error->remedy);
    SIM_CHECK(tb_turn_error_is_repaired(error) || is_refusal ||
                  (may_pass && error->kind == TB_ERROR_OTHER),
              "the controller retries an error that it should pass on");
    const tb_ms_t waited = turn->started_at - before->ended_at;
    SIM_CHECK(!may_pass || (waited > 0 && waited >= error->retry_after_ms),
              "the controller retries before the wait is over");
}

static void check_assignment(const tb_job_ref_t *ref, const history_t *history,
                             const tb_assignment_t *assignment) {
    const turn_t *turn = history->last_turn ? &history->turns[history->last_turn] : NULL;
    SIM_CHECK(turn && turn->is_whole && !turn->ending && !turn->start->start.finish,
              "a turn is assigned that is not open in the synced log");
    const tb_model_t *model = tb_conf_model(sim.conf, turn->model);
    SIM_CHECK(launcher_wants(ref) && model && strcmp(model->name, ref->name) == 0 &&
                  tb_str_is(assignment->model, model->model),
              "a turn goes to a Job that is not its model's present one");
    SIM_CHECK(!history_find(history, turn->start->start.request_id, turn_is_answered),
              "a request that has a logged answer is run again");
    SIM_CHECK(!chats_is_cancelled(turn->start->start.reply_to, turn->start->start.client),
              "a cancelled task reaches a model");
    check_own_retry(history);
    rendering_check(history, assignment);
}

static void take_relayed_turn(job_t *job, const tb_assignment_t *assignment) {
    SIM_CHECK(!is_original((size_t)(job - jobs)), "a Job that cannot relay gets a relayed turn");
    slot_t *slot = free_slot(job);
    *slot = (slot_t){.state = ASSIGNED,
                     .relay = relay_assigned(assignment),
                     .assumed = *assignment->assumed,
                     .call = spending_assigned(assignment)};
    sim_trace("  job %td gets %s", job - jobs, slot->relay->name.ptr);
    tb_str_copy(slot->id.hex, sizeof slot->id.hex, assignment->turn_id);
}

static void on_assigned(tb_turn_poll_t *poll, const tb_assignment_t *assignment) {
    job_t *job = TB_OWNER(poll, job_t, poll);
    SIM_CHECK(job->is_waiting, "a Job that is not waiting gets a turn");
    job->is_waiting = false;
    if (sim.is_dead)
        return;
    clients_check_assignment(assignment->conversation);
    if (assignment->relay) {
        take_relayed_turn(job, assignment);
        return;
    }
    const size_t index = (size_t)(job - jobs);
    history_t *history = history_of(tb_pool_copy(sim.pool, assignment->conversation).ptr);
    sim_trace("  job %zu gets turn %" PRIu64 " of %s", index, history->last_turn, history->name);
    for (size_t i = 0; sim.traces && i < assignment->message_count; i++)
        sim_trace("    %s: %.*s", tb_role_names[assignment->messages[i].role],
                  TB_FMT(text_of(&assignment->messages[i])));
    sim.tallies[SIM_ASSIGNMENTS]++;
    check_assignment(&sim_processes[index].ref, history, assignment);
    slot_t *slot = free_slot(job);
    *slot = (slot_t){.state = ASSIGNED,
                     .history = history,
                     .turn = history->last_turn,
                     .judgement = provider_judge(assignment),
                     .messages = assignment->message_count,
                     .assumed = *assignment->assumed,
                     .call = spending_assigned(assignment)};
    tb_str_copy(slot->id.hex, sizeof slot->id.hex, assignment->turn_id);
    if (is_original(index))
        call_provider(slot);
}

static void on_refused(tb_turn_poll_t *poll, tb_status_t status, const char *cause) {
    job_t *job = TB_OWNER(poll, job_t, poll);
    sim_trace("  job %td is refused: %s", job - jobs, cause);
    SIM_CHECK(job->is_waiting, "a Job that is not waiting is refused");
    job->is_waiting = false;
    sim_processes[job - jobs].is_denied |= status == TB_STATUS_DENIED;
}

static void on_closed(tb_result_stream_t *stream, const char *cause) {
    (void)cause;
    slot_t *slot = TB_OWNER(stream, slot_t, stream);
    SIM_CHECK(slot->state == STREAMING, "a stream is closed twice");
    slot->state = FREE;
}

static void on_paused(tb_result_stream_t *stream, bool is_paused) {
    TB_OWNER(stream, slot_t, stream)->is_paused = is_paused;
}

static void ask(size_t index) {
    job_t *job = &jobs[index];
    const tb_job_ref_t *ref = &sim_processes[index].ref;
    tb_dispatcher_t *dispatcher = tb_engine_dispatcher(sim.engine);
    const tb_id_t passed_over = job->passed_over;
    const bool keeps_connection = passed_over.hex[0] && sim_chance(70);
    job->passed_over = (tb_id_t){0};
    job->poll.assign = on_assigned;
    job->poll.refuse = on_refused;
    job->poll.capacity = is_original(index) ? 0 : SLOTS_MAX;
    /* With this little, requests wait for room and answers are held back. */
    job->poll.memory_limit = !is_original(index) && index % 3 == 0 ? 256 : 0;
    job->poll.is_retiring =
        !is_original(index) && sim.conf->launcher != TB_LAUNCHER_EXTERNAL && sim_fault(2);
    job->profile.abilities = is_original(index) ? 0 : TB_ABILITY_RELAY | TB_ABILITY_BUDGET;
    tb_str_copy(job->profile.provider, sizeof job->profile.provider,
                tb_str(is_original(index) ? "" : "fake"));
    job->poll.profile = job->profile;
    if (!keeps_connection)
        snprintf(job->poll.peer, sizeof job->poll.peer, "peer%u", sim_serial());
    tb_dispatcher_poll(dispatcher, tb_str(ref->id), tb_str(ref->name), &job->poll);
    SIM_CHECK(!keeps_connection || !tb_dispatcher_claim(dispatcher, tb_str(passed_over.hex),
                                                        TB_STR(""), &(tb_result_stream_t){0}),
              "a turn stays open though its Job has asked for another");
}

bool llm_jobs_ask(void) {
    SIM_EACH (i, SIM_PROCESSES) {
        job_t *job = &jobs[i];
        const process_t *process = &sim_processes[i];
        if (!process_can_act(i, TB_JOB_LLM) || job->is_waiting || !free_slot(job) ||
            (process->is_denied && !is_idle(job)))
            continue;
        if (process->is_denied) {
            process_exit(i, false);
            return true;
        }
        sim_trace("job %zu asks", i);
        job->is_waiting = true;
        ask(i);
        return true;
    }
    return false;
}

static const char *name_of(const slot_t *slot) {
    return slot->relay ? slot->relay->name.ptr : slot->history->name;
}

static void claim(size_t index, slot_t *slot) {
    slot->stream.close = on_closed;
    slot->stream.pause = on_paused;
    const bool holds =
        !sim_fault(4) && tb_dispatcher_claim(tb_engine_dispatcher(sim.engine),
                                             tb_str(is_original(index) ? "" : slot->id.hex),
                                             tb_str(jobs[index].poll.peer), &slot->stream);
    sim_trace("job %zu %s its turn of %s", index, holds ? "claims" : "loses", name_of(slot));
    slot->state = holds ? STREAMING : FREE;
    if (!holds && is_original(index))
        jobs[index].passed_over = slot->id;
    if (!holds)
        return;
    claimed = slot->id;
    if (slot->relay)
        return;
    SIM_CHECK(slot->turn == slot->history->last_turn && !slot->history->turns[slot->turn].ending,
              "a turn is claimed after it has ended");
    slot->is_outdated = !is_original(index) && slot->assumed.max_tokens != jobs[index].max_tokens;
    if (!is_original(index) && !slot->is_outdated)
        call_provider(slot);
}

static void cut_stream(slot_t *slot) {
    const bool was_streaming = slot->state == STREAMING;
    slot->state = FREE;
    if (was_streaming)
        tb_result_stream_lost(&slot->stream);
}

static tb_event_t return_turn(job_t *job) {
    job->profile.max_tokens = job->max_tokens;
    sim.tallies[SIM_RETURNED]++;
    return (tb_event_t){TB_EVENT_RETURNED, .profile = &job->profile};
}

static tb_event_t next_relayed_event(job_t *job, slot_t *slot) {
    if (!slot->relay->has_head && slot->assumed.max_tokens != job->max_tokens)
        return return_turn(job);
    spending_call(&slot->call);
    return relay_next_event(slot->relay);
}

static void stream(size_t index, slot_t *slot) {
    if (sim_fault(2)) {
        sim_trace("job %zu breaks off in %s", index, name_of(slot));
        cut_stream(slot);
        return;
    }
    tb_event_t *event = TB_NEW(sim.pool, tb_event_t, 1);
    if (slot->relay)
        *event = next_relayed_event(&jobs[index], slot);
    else if (slot->is_outdated)
        *event = return_turn(&jobs[index]);
    else
        *event =
            sim_chance(35) ? provider_delta() : provider_ending(slot->judgement, slot->messages);
    spending_report(&slot->call, event);
    sim_trace("job %zu sends event %d in %s", index, (int)event->type, name_of(slot));
    if (tb_event_is_last(event) && !slot->relay && !slot->is_outdated)
        slot->history->turns[slot->turn].reported = event;
    if (!slot->relay && event->type == TB_EVENT_TEXT && event->text.len > 0)
        slot->history->turns[slot->turn].has_streamed = true;
    sim.streams_public_text = event->type == TB_EVENT_TEXT && !slot->relay &&
                              !turn_is_routers(&slot->history->turns[slot->turn]);
    tb_result_stream_event(&slot->stream, event);
    sim.streams_public_text = false;
}

bool llm_jobs_work(void) {
    SIM_EACH (i, (size_t)SIM_PROCESSES * SLOTS_MAX) {
        const size_t index = i / SLOTS_MAX;
        slot_t *slot = &jobs[index].slots[i % SLOTS_MAX];
        if (slot->state == FREE || slot->is_paused || !process_can_act(index, TB_JOB_LLM))
            continue;
        (slot->state == ASSIGNED ? claim : stream)(index, slot);
        return true;
    }
    return false;
}

bool llm_jobs_change_directory(void) {
    jobs[sim_below(SIM_PROCESSES / 4)].max_tokens += 3000;
    return true;
}

/* A Job exits as idle, although an assignment may be on its way to it. */
bool llm_jobs_idle_out(void) {
    const size_t index = sim_below(SIM_PROCESSES / 4);
    for (size_t i = 0; i < SLOTS_MAX; i++)
        if (jobs[index].slots[i].state == STREAMING)
            return false;
    if (!process_can_act(index, TB_JOB_LLM))
        return false;
    process_exit(index, false);
    return true;
}

static void pretender_assigned(tb_turn_poll_t *poll, const tb_assignment_t *assignment) {
    (void)poll, (void)assignment;
    sim_fail("a Job that was not launched for a model is let in");
}

static void pretender_refused(tb_turn_poll_t *poll, tb_status_t status, const char *cause) {
    (void)status, (void)cause;
    poll->capacity = 0;
}

/* A stranger asks for a turn, with no Job id or with the id of some other Job. */
bool llm_jobs_pretend(void) {
    const tb_job_ref_t *ref = &sim_processes[sim_below(SIM_PROCESSES / 4)].ref;
    const char *model = sim_models[sim_below(SIM_MODELS)];
    sim_trace("a stranger asks for a turn of %s", model);
    tb_turn_poll_t poll = {pretender_assigned, pretender_refused, .capacity = 1};
    tb_dispatcher_poll(tb_engine_dispatcher(sim.engine),
                       tb_str(strcmp(ref->name, model) != 0 ? ref->id : ""), tb_str(model), &poll);
    SIM_CHECK(poll.capacity == 0, "a Job that was not launched for a model is let in");
    SIM_CHECK(!tb_dispatcher_claim(
                  tb_engine_dispatcher(sim.engine), tb_str(sim_chance(50) ? claimed.hex : ""),
                  tb_str(sim_chance(50) ? "stranger" : ""), &(tb_result_stream_t){0}),
              "a stranger claims a turn");
    return true;
}

void llm_jobs_cut_off(size_t process) {
    job_t *job = &jobs[process];
    tb_turn_poll_cancel(&job->poll);
    job->is_waiting = false;
    job->passed_over = (tb_id_t){0};
    for (size_t i = 0; i < SLOTS_MAX; i++)
        cut_stream(&job->slots[i]);
}
