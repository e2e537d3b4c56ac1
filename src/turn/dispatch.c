#include "conversation/render.h"
#include "conversation/window.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "turn/state.h"

#include <stdlib.h>
#include <string.h>

/* The Job watches the provider, and knows more about a stall, so it gets to speak first. */
#define STALL_MARGIN (5 * TB_SECOND)
#define POD_FAULT_MAX 400 /* Leaves room for the names that are added. */

static tb_engine_t *engine_of(const tb_turn_t *turn) {
    return turn->lane->engine;
}

static void set_step_deadline(tb_turn_t *turn, tb_ms_t wait) {
    turn->step_deadline = engine_of(turn)->host->now() + wait;
    tb_engine_wake_by(engine_of(turn), turn->step_deadline);
}

/* ---- Waiting turns and waiting Jobs ---- */

void tb_dispatch_add(tb_turn_t *turn) {
    tb_engine_t *engine = engine_of(turn);
    const tb_str_t name = turn->intake.start->start.model;
    const tb_model_t *model = tb_conf_model(engine->conf, name);
    turn->state = TB_WAITING;
    turn->job = NULL;
    if (!model) {
        tb_lane_failf(turn, 503, TB_ERROR_CONFIG,
                      "model \"%.*s\" was removed before this turn could run; name another",
                      TB_FMT(name));
        return;
    }
    if (model->launch.flaw[0]) {
        tb_lane_failf(turn, 500, TB_ERROR_CONFIG, "TightbeamModel \"%s\" cannot be used: %s",
                      model->name, model->launch.flaw);
        return;
    }
    if (!tb_budget_allows(turn, model))
        return;
    turn->job = tb_job_need(engine, model);
    if (turn->lost > 0)
        tb_list_prepend(&turn->job->waiting, &turn->place);
    else
        tb_list_append(&turn->job->waiting, &turn->place);
    set_step_deadline(turn, engine->conf->turns.start_timeout);
}

void tb_dispatch_remove(tb_turn_t *turn) {
    tb_list_remove(&turn->place);
    if (turn->job && turn->state != TB_WAITING) {
        turn->job->running--;
        turn->job->last_busy = engine_of(turn)->host->now();
    }
    turn->job = NULL;
    turn->step_deadline = TB_NEVER;
    tb_result_stream_t *stream = turn->stream;
    turn->stream = NULL;
    if (stream) {
        stream->turn = NULL;
        stream->close(stream, "the turn has ended; drop the provider's call");
    }
}

void tb_engine_wait(tb_engine_t *engine, tb_str_t job_id, tb_str_t model_name,
                    tb_turn_poll_t *waiter) {
    if (engine->is_starting) {
        waiter->refuse(waiter, TB_STATUS_UNAVAILABLE, TB_STARTING_TEXT);
        return;
    }
    const tb_model_t *model = tb_conf_model(engine->conf, model_name);
    tb_job_t *job = !model                    ? NULL
                    : model->launch.job_id[0] ? tb_job_need(engine, model)
                                              : tb_job_current(engine, model);
    if (!job || !tb_secret_eq(job_id, tb_str(job->ref.id))) {
        waiter->refuse(waiter, TB_STATUS_DENIED, "no Job with this id is wanted for this model");
        return;
    }
    job->has_called = true;
    job->capacity = waiter->capacity ? waiter->capacity : 1;
    tb_list_append(&job->waiters, &waiter->link);
    tb_dispatch_run(engine);
}

void tb_engine_stop_waiting(tb_turn_poll_t *waiter) {
    tb_list_remove(&waiter->link);
}

/* ---- Assigning ---- */

/* A Job that states no capacity takes one turn at a time. */
static tb_turn_poll_t *free_waiter(const tb_job_t *job) {
    if (job->running < job->model.concurrency)
        TB_LIST_EACH (link, &job->waiters) {
            tb_turn_poll_t *waiter = TB_OWNER(link, tb_turn_poll_t, link);
            if (waiter->capacity > 0 || job->running == 0)
                return waiter;
        }
    return NULL;
}

static void hand_over(tb_turn_t *turn, tb_turn_poll_t *waiter, tb_assignment_t *assignment) {
    tb_engine_t *engine = engine_of(turn);
    const tb_model_t *model = &turn->job->model;
    turn->state = TB_ASSIGNED;
    turn->id = engine->host->new_id();
    turn->job->running++;
    turn->job->last_busy = engine->host->now();
    tb_list_remove(&turn->place);
    tb_list_append(&engine->unclaimed, &turn->place);
    /* The original's Job claims a turn only when it has the whole answer. */
    tb_str_copy(turn->peer, sizeof turn->peer, tb_str(waiter->capacity ? "" : waiter->peer));
    set_step_deadline(turn, turn->peer[0] ? model->stall_timeout + STALL_MARGIN
                                          : engine->conf->turns.claim_timeout);
    assignment->turn_id = tb_str(turn->id.hex);
    assignment->provider = tb_str(model->provider);
    assignment->model = tb_str(model->model);
    assignment->max_tokens = model->max_tokens;
    assignment->extra = tb_str(model->extra);
    tb_list_remove(&waiter->link);
    waiter->assign(waiter, assignment);
}

static void assign(tb_turn_t *turn, tb_turn_poll_t *waiter) {
    if (!tb_budget_allows(turn, &turn->job->model))
        return;
    tb_pool_t *pool = tb_pool_new();
    tb_assignment_t assignment = {0};
    tb_render(pool, &turn->lane->conversation, &assignment);
    hand_over(turn, waiter, &assignment);
    tb_pool_free(pool);
}

void tb_dispatch_run(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->jobs) {
        tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        tb_link_t *first;
        for (tb_turn_poll_t *waiter;
             (first = tb_list_first(&job->waiting)) && (waiter = free_waiter(job));)
            assign(TB_OWNER(first, tb_turn_t, place), waiter);
        if (job->retired && job->running == 0) {
            tb_list_remove(link);
            free(job);
            engine->host->jobs_changed();
        }
    }
}

/* No provider has been called for a turn that was not claimed, so it can run elsewhere. */
static void reassign(tb_turn_t *turn, bool counts) {
    turn->lost += counts;
    if (counts)
        tb_log(TB_INFO, "conversation \"%s\": the Job of model \"%s\" did not claim its turn",
               turn->lane->name, turn->job->model.name);
    if (turn->lost >= TB_ASSIGNMENTS_MAX) {
        tb_lane_failf(
            turn, 502, TB_ERROR_OTHER,
            "the Job of model \"%s\" was given this turn %d times and never began it; see "
            "that Job's log",
            turn->job->model.name, TB_ASSIGNMENTS_MAX);
        return;
    }
    tb_dispatch_remove(turn);
    tb_dispatch_add(turn);
}

/* ---- Streaming ---- */

bool tb_engine_claim(tb_engine_t *engine, tb_str_t turn_id, tb_str_t peer,
                     tb_result_stream_t *stream) {
    TB_LIST_EACH (link, &engine->unclaimed) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, place);
        if (turn_id.len > 0 ? !tb_secret_eq(turn_id, tb_str(turn->id.hex))
                            : peer.len == 0 || !tb_str_is(peer, turn->peer))
            continue;
        tb_list_remove(link);
        turn->state = TB_STREAMING;
        turn->stream = stream;
        stream->turn = turn;
        set_step_deadline(turn, turn->job->model.stall_timeout + STALL_MARGIN);
        return true;
    }
    return false;
}

static void forward(tb_turn_t *turn, tb_event_t event) {
    if (turn->streamed == 0)
        tb_histogram_add(&tb_budget_account(engine_of(turn), turn->job->model.name)->first_delta,
                         engine_of(turn)->host->now() - turn->arrived);
    tb_pool_t *pool = tb_pool_new();
    if (event.type == TB_EVENT_CALL_START) {
        event.call.id = tb_utf8_repair(pool, event.call.id);
        event.call.name = tb_utf8_repair(pool, event.call.name);
        turn->streamed += event.call.id.len + event.call.name.len;
        turn->calls++;
    } else {
        event.text = tb_utf8_repair(pool, event.text);
        turn->streamed += event.text.len;
    }
    if (turn->streamed > TB_ANSWER_MAX || turn->calls > TB_CALLS_MAX) {
        tb_lane_failf(turn, 502, TB_ERROR_OTHER,
                      "the answer passed the limit of %zu MiB or %d tool calls; lower max-tokens",
                      TB_ANSWER_MAX / TB_MIB, TB_CALLS_MAX);
    } else if (event.type == TB_EVENT_CALL_START || event.text.len > 0) {
        if (event.type == TB_EVENT_TEXT)
            tb_buf_add(&turn->text, event.text);
        if (event.type == TB_EVENT_TEXT && turn->letter && turn->letter->handlers->text &&
            !tb_turn_routes(turn->intake.start))
            turn->letter->handlers->text(turn->letter, event.text);
        turn->agent->event(turn->agent, &event);
    }
    tb_pool_free(pool);
}

static void take_answer(tb_turn_t *turn, const tb_answer_t *answer) {
    const tb_record_t *start = turn->intake.start;
    tb_err_t err;
    tb_record_t *record = tb_validate_answer(answer, start->turn, &err);
    if (!record) {
        tb_lane_failf(turn, 502, TB_ERROR_OTHER, "the Job's answer cannot be used: %s", err.text);
        return;
    }
    record->message.msg.agent = tb_pool_copy(record->pool, start->start.agent);
    tb_lane_end(turn, record);
}

/* A new pod sees a corrected Secret at once, where this one would take a minute or two. */
static void take_pod_fault(tb_turn_t *turn, const tb_turn_error_t *fault) {
    tb_job_t *job = turn->job;
    tb_lane_failf(turn, fault->code, fault->kind,
                  "%.*s; model \"%s\" uses Secret \"%s\", which must exist in namespace %s",
                  TB_FMT(tb_utf8_cut(fault->message, POD_FAULT_MAX)), job->model.name,
                  job->model.launch.secret_name, engine_of(turn)->conf->kubernetes.namespace);
    tb_job_give_up(engine_of(turn), job);
}

static void take_fault(tb_turn_t *turn, tb_turn_error_t fault) {
    if (fault.code == 500 && fault.kind == TB_ERROR_CONFIG && tb_job_is_pod(turn->job)) {
        take_pod_fault(turn, &fault);
        return;
    }
    if (fault.kind == TB_ERROR_TOO_LONG && !tb_window_can_move(&turn->lane->conversation))
        fault.kind = TB_ERROR_INPUT;
    tb_lane_fail(turn, &fault);
}

static tb_turn_t *detach(tb_result_stream_t *stream) {
    tb_turn_t *turn = stream->turn;
    stream->turn = NULL;
    turn->stream = NULL;
    return turn;
}

void tb_engine_chunk(tb_result_stream_t *stream, const tb_event_t *event) {
    tb_turn_t *turn = stream->turn;
    if (!tb_event_is_last(event)) {
        set_step_deadline(turn, turn->job->model.stall_timeout + STALL_MARGIN);
        if (event->type != TB_EVENT_ALIVE)
            forward(turn, *event);
    } else {
        detach(stream);
        stream->close(stream, NULL);
        if (event->type == TB_EVENT_COMPLETE)
            take_answer(turn, &event->answer);
        else
            take_fault(turn, event->error);
    }
    if (turn->ending)
        tb_dispatch_run(engine_of(turn));
}

/* ---- Jobs that fail ---- */

void tb_engine_stream_lost(tb_result_stream_t *stream) {
    tb_turn_t *turn = detach(stream);
    tb_lane_failf(turn, 502, TB_ERROR_OTHER,
                  "the Job of model \"%s\" broke off before the answer ended; see that Job's log, "
                  "and retry the turn",
                  turn->job->model.name);
    tb_dispatch_run(engine_of(turn));
}

static tb_err_t start_remedy(const tb_engine_t *engine, const tb_job_t *job) {
    const tb_kubernetes_conf_t *kubernetes = &engine->conf->kubernetes;
    tb_err_t remedy = {"see the controller's process log"};
    if (tb_job_is_external(job))
        tb_err_set(&remedy, "start one, with the id in the model's job_id_file");
    else if (tb_job_is_pod(job))
        tb_err_set(&remedy,
                   "check that its pod (image %s, Secret \"%s\") can start and reach %s: see "
                   "\"kubectl -n %s get events\", \"kubectl -n %s describe pod -l "
                   "tightbeam.dev/type=llm\" during a turn, and the controller's log",
                   job->model.launch.image, job->model.launch.secret_name, kubernetes->controller,
                   kubernetes->namespace, kubernetes->namespace);
    return remedy;
}

static void start_overdue(tb_turn_t *turn) {
    tb_job_t *job = turn->job;
    const tb_ms_t limit = engine_of(turn)->conf->turns.start_timeout;
    const bool is_full =
        job->running > 0 && (tb_job_is_external(job) || job->running >= job->capacity ||
                             job->running >= job->model.concurrency);
    const tb_ms_t idle = is_full ? 0 : engine_of(turn)->host->now() - job->last_busy;
    if (is_full || (job->last_busy && idle < limit)) {
        set_step_deadline(turn, limit - idle);
        return;
    }
    /* It has room but has stopped asking, as one does that was told to exit. */
    if (job->running > 0) {
        tb_job_retire(job);
        return;
    }
    tb_lane_failf(turn, 503, TB_ERROR_OTHER,
                  "no Job of model \"%s\" asked for work within %g s; %s", job->model.name,
                  TB_SECONDS(limit), start_remedy(engine_of(turn), job).text);
    /* A pod that was launched after this turn came has time left, and other turns may need it. */
    const bool is_young = tb_job_is_pod(job) && !job->has_called &&
                          (job->is_held || engine_of(turn)->host->now() < job->due);
    if (!tb_job_is_external(job) && !is_young)
        tb_job_give_up(engine_of(turn), job);
}

void tb_dispatch_overdue(tb_turn_t *turn) {
    if (turn->state == TB_WAITING)
        start_overdue(turn);
    else if (turn->state == TB_ASSIGNED && !turn->peer[0])
        reassign(turn, true);
    else
        tb_lane_failf(turn, 504, TB_ERROR_OTHER,
                      "the Job of model \"%s\" has stalled: it sent nothing for %g s; see its log",
                      turn->job->model.name,
                      TB_SECONDS(turn->job->model.stall_timeout + STALL_MARGIN));
}

static void job_ended(tb_engine_t *engine, tb_job_t *job, const tb_job_state_t *state) {
    job->has_ended = true;
    tb_budget_account(engine, job->model.name)->jobs_failed += state->failed;
    /* Another would fail in the same way, so the next turn tries, not this one. */
    if (state->failed && !job->has_called)
        TB_LIST_EACH (link, &job->waiting)
            tb_lane_failf(TB_OWNER(link, tb_turn_t, place), 503, TB_ERROR_OTHER,
                          "the Job of model \"%s\" did not start: it %s", job->model.name,
                          state->cause);
    if (state->failed || !job->has_called)
        tb_job_give_up(engine, job);
    else
        tb_job_retire(job);
    TB_LIST_EACH (link, &engine->turns) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, open);
        if (turn->job != job || (state->lingers && turn->state == TB_STREAMING))
            continue;
        if (turn->state == TB_ASSIGNED && !turn->peer[0])
            reassign(turn, state->failed);
        else
            tb_lane_failf(turn, 502, TB_ERROR_OTHER,
                          "the Job of model \"%s\" %s, and retry the turn", job->model.name,
                          state->cause);
    }
}

void tb_engine_job_ended(tb_engine_t *engine, const tb_job_state_t *state) {
    tb_channels_job_ended(engine, state);
    TB_LIST_EACH (link, &engine->jobs) {
        tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        if (!job->has_ended && strcmp(job->ref.id, state->ref.id) == 0) {
            job_ended(engine, job, state);
            break;
        }
    }
    tb_dispatch_run(engine);
}
