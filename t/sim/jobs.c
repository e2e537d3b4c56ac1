/* LLM Jobs. Every fifth process is the Rust original's, which calls the provider before it claims.
 */
#include "parties.h"

#include <inttypes.h>
#include <stdio.h>

#define TASKS_MAX 3

typedef struct {
    tb_result_stream_t stream;
    enum { FREE, ASSIGNED, STREAMING } state;
    tb_id_t id;
    history_t *history;
    uint64_t turn;
    tb_error_kind_t judgement;
    size_t messages;
} task_t;

typedef struct {
    tb_turn_poll_t waiter;
    bool is_waiting;
    task_t tasks[TASKS_MAX];
} job_t;

static job_t jobs[SIM_PROCESSES];
static tb_id_t claimed; /* The latest id that was. */

static bool is_original(size_t index) {
    return index % 5 == 4;
}

static task_t *free_task(job_t *job) {
    for (size_t i = 0; i < (is_original((size_t)(job - jobs)) ? 1 : TASKS_MAX); i++)
        if (job->tasks[i].state == FREE)
            return &job->tasks[i];
    return NULL;
}

static bool is_idle(const job_t *job) {
    for (size_t i = 0; i < TASKS_MAX; i++)
        if (job->tasks[i].state != FREE)
            return false;
    return true;
}

static void call_provider(const task_t *task) {
    turn_t *turn = &task->history->turns[task->turn];
    SIM_CHECK(!turn->was_called, "turn %" PRIu64 " goes to the provider twice", task->turn);
    turn->was_called = true;
}

/* Where the controller answers a chat itself, it retries only what it has mended. */
static void check_own_retry(const history_t *history) {
    const turn_t *turn = &history->turns[history->last_turn], *before = turn - 1;
    const tb_str_t letter = turn->start->start.reply_to;
    if (letter.len == 0 || post_was_delivered(letter) || history->last_turn == 1 ||
        before->upsets != turn->upsets || !before->ending ||
        !tb_str_eq(before->start->start.reply_to, letter))
        return;
    const tb_error_kind_t kind = before->ending->ending.error.kind;
    SIM_CHECK(kind == TB_ERROR_TOO_LONG || kind == TB_ERROR_THINKING,
              "the controller retries an error that it should pass on");
}

static void check_assignment(const tb_job_ref_t *ref, const history_t *history,
                             const tb_assignment_t *assignment) {
    const turn_t *turn = history->last_turn ? &history->turns[history->last_turn] : NULL;
    SIM_CHECK(turn && turn->is_whole && !turn->ending && !turn->start->start.finish,
              "a turn is assigned that is not open in the synced log");
    const tb_model_t *model = tb_conf_model(sim.conf, turn->start->start.model);
    SIM_CHECK(launcher_wants(ref) && model && strcmp(model->name, ref->name) == 0 &&
                  tb_str_is(assignment->model, model->model),
              "a turn goes to a Job that is not its model's present one");
    SIM_CHECK(!history_find(history, turn->start->start.request_id, turn_is_answered),
              "a request that has a logged answer is run again");
    check_own_retry(history);
    rendering_check(history, assignment);
}

static void on_assigned(tb_turn_poll_t *waiter, const tb_assignment_t *assignment) {
    job_t *job = TB_OWNER(waiter, job_t, waiter);
    SIM_CHECK(job->is_waiting, "a Job that is not waiting gets a turn");
    job->is_waiting = false;
    if (sim.is_dead)
        return;
    const size_t index = (size_t)(job - jobs);
    history_t *history = history_of(tb_pool_copy(sim.pool, assignment->conversation).ptr);
    sim_trace("  job %zu gets turn %" PRIu64 " of %s", index, history->last_turn, history->name);
    for (size_t i = 0; sim.traces && i < assignment->message_count; i++)
        sim_trace("    %s: %.*s", tb_role_names[assignment->messages[i].role],
                  TB_FMT(text_of(&assignment->messages[i])));
    sim.tallies[SIM_ASSIGNMENTS]++;
    check_assignment(&sim_processes[index].ref, history, assignment);
    task_t *task = free_task(job);
    *task = (task_t){.state = ASSIGNED,
                     .history = history,
                     .turn = history->last_turn,
                     .judgement = provider_judge(assignment),
                     .messages = assignment->message_count};
    tb_str_copy(task->id.hex, sizeof task->id.hex, assignment->turn_id);
    if (is_original(index))
        call_provider(task);
}

static void on_refused(tb_turn_poll_t *waiter, tb_status_t status, const char *cause) {
    job_t *job = TB_OWNER(waiter, job_t, waiter);
    sim_trace("  job %td is refused: %s", job - jobs, cause);
    SIM_CHECK(job->is_waiting, "a Job that is not waiting is refused");
    job->is_waiting = false;
    sim_processes[job - jobs].is_denied |= status == TB_STATUS_DENIED;
}

static void on_closed(tb_result_stream_t *stream, const char *cause) {
    (void)cause;
    task_t *task = TB_OWNER(stream, task_t, stream);
    SIM_CHECK(task->state == STREAMING, "a stream is closed twice");
    task->state = FREE;
}

bool jobs_ask(void) {
    SIM_EACH (i, SIM_PROCESSES) {
        job_t *job = &jobs[i];
        const process_t *process = &sim_processes[i];
        if (!process_can_act(i, TB_JOB_LLM) || job->is_waiting || !free_task(job) ||
            (process->is_denied && !is_idle(job)))
            continue;
        if (process->is_denied) {
            process_exit(i, false);
            return true;
        }
        sim_trace("job %zu asks", i);
        job->is_waiting = true;
        job->waiter =
            (tb_turn_poll_t){on_assigned, on_refused, .capacity = is_original(i) ? 0 : TASKS_MAX};
        snprintf(job->waiter.peer, sizeof job->waiter.peer, "peer%u", sim_serial());
        tb_dispatcher_poll(tb_engine_dispatcher(sim.engine), tb_str(process->ref.id),
                           tb_str(process->ref.name), &job->waiter);
        return true;
    }
    return false;
}

static void claim(size_t index, task_t *task) {
    task->stream.close = on_closed;
    const bool holds =
        !sim_fault(4) && tb_dispatcher_claim(tb_engine_dispatcher(sim.engine),
                                             tb_str(is_original(index) ? "" : task->id.hex),
                                             tb_str(jobs[index].waiter.peer), &task->stream);
    sim_trace("job %zu %s its turn of %s", index, holds ? "claims" : "loses", task->history->name);
    task->state = holds ? STREAMING : FREE;
    if (!holds)
        return;
    claimed = task->id;
    SIM_CHECK(task->turn == task->history->last_turn && !task->history->turns[task->turn].ending,
              "a turn is claimed after it has ended");
    if (!is_original(index))
        call_provider(task);
}

static void cut_stream(task_t *task) {
    const bool was_streaming = task->state == STREAMING;
    task->state = FREE;
    if (was_streaming)
        tb_result_stream_lost(&task->stream);
}

static void stream(size_t index, task_t *task) {
    if (sim_fault(2)) {
        sim_trace("job %zu breaks off in %s", index, task->history->name);
        cut_stream(task);
        return;
    }
    tb_event_t *event = TB_NEW(sim.pool, tb_event_t, 1);
    *event = sim_chance(35) ? provider_delta() : provider_ending(task->judgement, task->messages);
    sim_trace("job %zu sends event %d in %s", index, (int)event->type, task->history->name);
    if (tb_event_is_last(event))
        task->history->turns[task->turn].reported = event;
    tb_result_stream_event(&task->stream, event);
}

bool jobs_work(void) {
    SIM_EACH (i, (size_t)SIM_PROCESSES * TASKS_MAX) {
        const size_t index = i / TASKS_MAX;
        task_t *task = &jobs[index].tasks[i % TASKS_MAX];
        if (task->state == FREE || !process_can_act(index, TB_JOB_LLM))
            continue;
        (task->state == ASSIGNED ? claim : stream)(index, task);
        return true;
    }
    return false;
}

/* An assignment may be on its way to it. */
bool jobs_idle_out(void) {
    const size_t index = sim_below(SIM_PROCESSES / 4);
    for (size_t i = 0; i < TASKS_MAX; i++)
        if (jobs[index].tasks[i].state == STREAMING)
            return false;
    if (!process_can_act(index, TB_JOB_LLM))
        return false;
    process_exit(index, false);
    return true;
}

static void pretender_assigned(tb_turn_poll_t *waiter, const tb_assignment_t *assignment) {
    (void)waiter, (void)assignment;
    sim_fail("a Job that was not launched for a model is let in");
}

static void pretender_refused(tb_turn_poll_t *waiter, tb_status_t status, const char *cause) {
    (void)status, (void)cause;
    waiter->capacity = 0;
}

/* With no id, or with that of another model's Job or a channel's. */
bool jobs_pretend(void) {
    const tb_job_ref_t *ref = &sim_processes[sim_below(SIM_PROCESSES / 4)].ref;
    const char *model = sim_models[sim_below(SIM_MODELS)];
    sim_trace("a stranger asks for a turn of %s", model);
    tb_turn_poll_t waiter = {pretender_assigned, pretender_refused, .capacity = 1};
    tb_dispatcher_poll(tb_engine_dispatcher(sim.engine),
                       tb_str(strcmp(ref->name, model) != 0 ? ref->id : ""), tb_str(model),
                       &waiter);
    SIM_CHECK(waiter.capacity == 0, "a Job that was not launched for a model is let in");
    SIM_CHECK(!tb_dispatcher_claim(
                  tb_engine_dispatcher(sim.engine), tb_str(sim_chance(50) ? claimed.hex : ""),
                  tb_str(sim_chance(50) ? "stranger" : ""), &(tb_result_stream_t){0}),
              "a stranger claims a turn");
    return true;
}

void jobs_cut_off(size_t process) {
    job_t *job = &jobs[process];
    tb_turn_poll_cancel(&job->waiter);
    job->is_waiting = false;
    for (size_t i = 0; i < TASKS_MAX; i++)
        cut_stream(&job->tasks[i]);
}
