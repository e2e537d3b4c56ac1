#include "turn/state.h"

#include <stdlib.h>
#include <string.h>

#define FIRST_DELAY TB_SECOND
/* A failure this long after the last is not counted with it. */
#define FORGIVEN_AFTER (600 * TB_SECOND)

bool tb_job_is_external(const tb_job_t *job) {
    return job->model.launch.job_id[0] != '\0';
}

bool tb_job_is_pod(const tb_job_t *job) {
    return job->model.launch.secret_name[0] != '\0';
}

tb_job_t *tb_job_current(const tb_engine_t *engine, const tb_model_t *model) {
    TB_LIST_EACH (link, &engine->jobs) {
        tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        if (!job->retired && strcmp(job->model.name, model->name) == 0)
            return job;
    }
    return NULL;
}

static tb_job_t *add_job(tb_engine_t *engine, const tb_model_t *model, const char *id) {
    tb_job_t *job = tb_alloc(sizeof *job);
    memcpy(&job->model, model, sizeof *model);
    job->ref = tb_job_ref(TB_JOB_LLM, model->name, model->launch.revision, id);
    tb_list_init(&job->waiting);
    tb_list_init(&job->waiters);
    tb_list_append(&engine->jobs, &job->link);
    return job;
}

static void await_call(tb_engine_t *engine, tb_job_t *job) {
    job->is_held = false;
    job->due = engine->host->now() + engine->conf->turns.start_timeout;
    tb_engine_wake_by(engine, job->due);
    engine->host->jobs_changed();
}

static void launch(tb_engine_t *engine, tb_job_t *job) {
    tb_budget_account(engine, job->model.name)->jobs_started++;
    await_call(engine, job);
}

tb_job_t *tb_job_need(tb_engine_t *engine, const tb_model_t *model) {
    tb_job_t *job = tb_job_current(engine, model);
    if (job)
        return job;
    if (model->launch.job_id[0])
        return add_job(engine, model, model->launch.job_id);
    job = add_job(engine, model, engine->host->new_id().hex);
    job->due = tb_budget_account(engine, model->name)->next_launch;
    job->is_held = job->due > engine->host->now();
    if (job->is_held)
        tb_engine_wake_by(engine, job->due);
    else
        launch(engine, job);
    return job;
}

bool tb_jobs_adopt(tb_engine_t *engine, const tb_job_ref_t *ref) {
    const tb_model_t *model = tb_conf_model(engine->conf, tb_str(ref->name));
    if (!model || !tb_str_is(tb_str(model->launch.revision), ref->revision) ||
        tb_job_current(engine, model))
        return false;
    await_call(engine, add_job(engine, model, ref->id));
    return true;
}

void tb_job_retire(tb_job_t *job) {
    job->retired = true;
    TB_LIST_EACH (link, &job->waiters) {
        tb_turn_poll_t *waiter = TB_OWNER(link, tb_turn_poll_t, link);
        tb_list_remove(link);
        waiter->refuse(waiter, TB_STATUS_DENIED,
                       "this Job is no longer wanted; finish its turns and exit");
    }
    TB_LIST_EACH (link, &job->waiting) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, place);
        const tb_ms_t deadline = turn->step_deadline;
        tb_list_remove(link);
        tb_dispatch_add(turn);
        /* Or Jobs that keep ending would keep it waiting. One that was busy is no such case. */
        if (turn->state == TB_WAITING && !job->has_called)
            turn->step_deadline = deadline;
    }
}

void tb_job_give_up(tb_engine_t *engine, tb_job_t *job) {
    /* A pod costs the cluster something, so agents that retry must not start one after another. */
    if (tb_job_is_pod(job) && !job->retired && !job->is_held) {
        tb_account_t *account = tb_budget_account(engine, job->model.name);
        const tb_ms_t now = engine->host->now(), longest = engine->conf->turns.start_timeout / 3;
        const bool is_repeat = now - account->next_launch < FORGIVEN_AFTER;
        account->launch_delay = tb_backoff(is_repeat ? account->launch_delay : 0,
                                           FIRST_DELAY < longest ? FIRST_DELAY : longest, longest);
        account->next_launch = now + account->launch_delay;
    }
    tb_job_retire(job);
}

/* A Job that turns wait for is watched by their deadlines. */
static void on_due(tb_engine_t *engine, tb_job_t *job) {
    if (tb_list_first(&job->waiting)) {
        if (job->is_held)
            launch(engine, job);
        return;
    }
    if (!job->is_held)
        tb_log(TB_WARN, "the Job of model \"%s\" did not ask for work in time, and is given up",
               job->model.name);
    tb_job_give_up(engine, job);
}

void tb_jobs_tick(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->jobs) {
        tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        if (job->has_called || job->retired || tb_job_is_external(job))
            continue;
        if (engine->host->now() >= job->due)
            on_due(engine, job);
        else
            tb_engine_wake_by(engine, job->due);
    }
}

void tb_jobs_configure(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->jobs) {
        tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        const tb_model_t *model = tb_conf_model(engine->conf, tb_str(job->model.name));
        if (model && tb_job_is_external(job) && strcmp(model->launch.job_id, job->ref.id) == 0)
            memcpy(&job->model, model, sizeof *model);
        else if (!job->retired && (!model || !tb_model_eq(model, &job->model)))
            tb_job_retire(job);
    }
}

void tb_jobs_wanted(const tb_engine_t *engine, tb_buf_t *refs) {
    TB_LIST_EACH (link, &engine->jobs) {
        const tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        if (!job->is_held)
            tb_buf_add(refs, TB_BYTES_OF(job->ref));
    }
}

void tb_jobs_count(const tb_engine_t *engine, const tb_model_t *model, tb_model_stats_t *stats) {
    TB_LIST_EACH (link, &engine->jobs) {
        const tb_job_t *job = TB_OWNER(link, tb_job_t, link);
        if (strcmp(job->model.name, model->name) != 0)
            continue;
        /* Nothing tells us when the operator's Job exits, but that it has stopped asking. */
        const bool is_there = tb_job_is_external(job)
                                  ? job->running > 0 || tb_list_first(&job->waiters)
                                  : job->has_called;
        stats->jobs_retiring += job->retired;
        stats->jobs_ready += !job->retired && is_there;
        stats->jobs_starting += !is_there && tb_list_first(&job->waiting);
        stats->running_turns += job->running;
        TB_LIST_EACH (place, &job->waiting)
            stats->waiting_turns++;
    }
}

void tb_jobs_free(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->jobs)
        free(TB_OWNER(link, tb_job_t, link));
}
