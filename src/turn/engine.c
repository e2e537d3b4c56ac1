#include "history/limits.h"
#include "turn/state.h"

#include <stdlib.h>

tb_engine_t *tb_engine_new(const tb_host_t *host, const tb_conf_t *conf) {
    tb_engine_t *engine = tb_alloc(sizeof *engine);
    engine->host = host;
    engine->conf = conf;
    engine->wake = engine->drain_deadline = engine->replies_deadline = TB_NEVER;
    tb_list_init(&engine->turns);
    tb_list_init(&engine->idle_lanes);
    tb_list_init(&engine->jobs);
    tb_list_init(&engine->channels);
    tb_list_init(&engine->unclaimed);
    tb_list_init(&engine->inbox.letters);
    tb_list_init(&engine->inbox.subscribers);
    tb_mail_init(engine);
    engine->is_starting = conf->launcher == TB_LAUNCHER_KUBERNETES;
    tb_channels_configure(engine);
    return engine;
}

void tb_engine_configure(tb_engine_t *engine, const tb_conf_t *conf) {
    engine->conf = conf;
    tb_jobs_configure(engine);
    tb_channels_configure(engine);
    tb_engine_tick(engine);
}

const tb_conf_t *tb_engine_conf(const tb_engine_t *engine) {
    return engine->conf;
}

void tb_engine_free(tb_engine_t *engine) {
    tb_lanes_expire(engine, TB_NEVER);
    tb_jobs_free(engine);
    tb_mail_free(engine);
    tb_channels_free(engine);
    for (tb_account_t *account; (account = tb_map_any(&engine->accounts)); free(account))
        tb_map_remove(&engine->accounts, account);
    free(engine);
}

/* ---- Jobs ---- */

bool tb_engine_is_starting(const tb_engine_t *engine) {
    return engine->is_starting;
}

size_t tb_engine_adopt(tb_engine_t *engine, const tb_job_state_t *found, size_t count) {
    size_t adopted = 0;
    for (const tb_job_state_t *job = found; job < found + count; job++)
        if (!job->ended)
            adopted += (job->ref.type == TB_JOB_LLM ? tb_jobs_adopt : tb_channels_adopt)(engine,
                                                                                         &job->ref);
    engine->is_starting = false;
    tb_inbox_poke(engine);
    engine->host->jobs_changed();
    return adopted;
}

void tb_engine_wanted(const tb_engine_t *engine, tb_buf_t *refs) {
    tb_jobs_wanted(engine, refs);
    tb_channels_wanted(engine, refs);
}

/* ---- Admission ---- */

const tb_model_t *tb_engine_model(const tb_engine_t *engine, tb_str_t name, tb_err_t *err) {
    const tb_conf_t *conf = engine->conf;
    if (conf->model_count == 0) {
        tb_err_set(err, "no model is configured; %s",
                   conf->launcher == TB_LAUNCHER_KUBERNETES
                       ? "apply a TightbeamModel in the controller's namespace"
                       : "add one to the controller's models");
        return NULL;
    }
    if (name.len == 0)
        name = tb_str(conf->default_model);
    if (name.len == 0) {
        const tb_model_t *model = tb_conf_model(conf, TB_STR("default"));
        return model ? model : &conf->models[0];
    }
    const tb_model_t *model = tb_conf_model(conf, name);
    if (model)
        return model;
    tb_err_set(err, "no model is named \"%.*s\"; name one of", TB_FMT(name));
    for (size_t i = 0; i < conf->model_count; i++)
        tb_err_set(err, "%s%s %s", err->text, i ? "," : ":", conf->models[i].name);
    return NULL;
}

static tb_status_t admit(const tb_engine_t *engine, const tb_valid_request_t *intake, bool is_reset,
                         tb_err_t *err) {
    const tb_conf_t *conf = engine->conf;
    const tb_conversation_t *lane = tb_map_get(&engine->lanes, intake->conversation);
    const tb_str_t model = intake->start->start.model;
    if (engine->draining) {
        tb_err_set(err, "the controller is stopping; try again once it is back");
        return TB_STATUS_UNAVAILABLE;
    }
    if (is_reset)
        return TB_STATUS_ACCEPTED; /* Agents must not be able to shut the operator out. */
    if (engine->is_starting) {
        tb_err_set(err, TB_STARTING_TEXT);
        return TB_STATUS_UNAVAILABLE;
    }
    if (model.len > 0 && !tb_engine_model(engine, model, err))
        return TB_STATUS_UNKNOWN;
    if (engine->turn_count >= conf->turns.max_open)
        tb_err_set(err, "%zu turns are open, which is the limit; wait, or raise turns.max_open",
                   engine->turn_count);
    else if (lane && lane->turn_count > conf->turns.max_queued)
        tb_err_set(err,
                   "conversation \"%s\" has %zu turns waiting, which is the limit; wait, or raise "
                   "turns.max_queued",
                   lane->name, lane->turn_count - 1);
    else if (engine->turn_bytes + intake->size > TB_OPEN_BYTES_MAX)
        tb_err_set(err, "the open turns would hold more than the limit of %zu MiB; wait for some",
                   TB_OPEN_BYTES_MAX / TB_MIB);
    else
        return TB_STATUS_ACCEPTED;
    return TB_STATUS_OVER_LIMIT;
}

/* Its message may be on the disk still, and the answer would then reach no chat. */
static tb_status_t admit_unknown_reply(const tb_engine_t *engine, tb_err_t *err) {
    if (engine->mail.is_restored || engine->conf->channel_count == 0)
        return TB_STATUS_ACCEPTED;
    tb_err_set(err, "the controller has not read its inbox yet; try again");
    return TB_STATUS_UNAVAILABLE;
}

static void open_turn(tb_engine_t *engine, const tb_request_t *request, bool is_reset,
                      tb_agent_t *agent) {
    tb_valid_request_t intake;
    tb_err_t err;
    tb_inbox_message_t *letter = is_reset ? NULL : tb_inbox_letter_for(engine, request);
    tb_request_t whole = *request;
    if (letter && !letter->has_had_model && whole.model.len == 0 && !whole.finish)
        whole.model = tb_str(letter->model);
    tb_status_t status = tb_validate_request(&whole, &intake, &err);
    if (status == TB_STATUS_ACCEPTED)
        status = admit(engine, &intake, is_reset, &err);
    if (status == TB_STATUS_ACCEPTED && !letter && request->reply_to.len > 0)
        status = admit_unknown_reply(engine, &err);
    if (status != TB_STATUS_ACCEPTED) {
        tb_valid_request_free(&intake);
        engine->stats.refused[status]++;
        if (!is_reset)
            tb_inbox_refused(engine, request, status, err.text);
        agent->refuse(agent, status, err.text);
        return;
    }
    tb_turn_t *turn = tb_alloc(sizeof *turn);
    turn->intake = intake;
    turn->is_reset = is_reset;
    turn->arrived = engine->host->now();
    turn->deadline = turn->step_deadline = TB_NEVER;
    turn->agent = agent;
    agent->turn = turn;
    tb_list_append(&engine->turns, &turn->open);
    engine->turn_count++;
    engine->turn_bytes += intake.size;
    if (letter)
        tb_inbox_turn_opened(turn, letter);
    tb_lane_add(engine, turn);
}

void tb_engine_turn(tb_engine_t *engine, const tb_request_t *request, tb_agent_t *agent) {
    open_turn(engine, request, false, agent);
}

void tb_engine_reset(tb_engine_t *engine, tb_str_t conversation, tb_agent_t *agent) {
    open_turn(engine, &(tb_request_t){.conversation = conversation, .finish = true}, true, agent);
}

/* A reply that is being posted when the controller goes would be posted again. */
static void check_drained(tb_engine_t *engine) {
    if (!engine->draining || engine->is_drained || engine->turn_count > 0)
        return;
    const tb_ms_t now = engine->host->now();
    if (engine->replies_deadline == TB_NEVER)
        engine->replies_deadline = now + TB_REPLIES_GRACE;
    if (now < engine->replies_deadline && now < engine->drain_deadline && tb_mail_is_busy(engine)) {
        tb_engine_wake_by(engine, engine->replies_deadline);
        return;
    }
    engine->is_drained = true;
    engine->host->drained(engine->drain_deadline);
}

void tb_turn_free(tb_turn_t *turn) {
    tb_engine_t *engine = turn->lane->engine;
    tb_list_remove(&turn->open);
    engine->turn_count--;
    engine->turn_bytes -= turn->intake.size;
    tb_valid_request_free(&turn->intake);
    tb_record_free(turn->ending);
    tb_buf_free(&turn->text);
    free(turn);
    check_drained(engine);
}

bool tb_engine_hang_up(tb_agent_t *agent) {
    tb_turn_t *turn = agent->turn;
    if (!turn)
        return false;
    agent->turn = NULL;
    turn->agent = NULL;
    if (turn->state == TB_QUEUED) {
        tb_lane_refuse(turn, TB_STATUS_UNAVAILABLE, "");
        return false;
    }
    tb_record_t *ending = tb_record_new(TB_RECORD_CANCELLED, turn->intake.start->turn);
    ending->ending.text = tb_pool_copy(ending->pool, tb_buf_str(&turn->text));
    tb_lane_end(turn, ending);
    tb_dispatch_run(turn->lane->engine);
    return true;
}

/* ---- Figures ---- */

tb_engine_stats_t tb_engine_stats(const tb_engine_t *engine) {
    tb_engine_stats_t stats = engine->stats;
    stats.open_turns = engine->turn_count;
    TB_LIST_EACH (link, &engine->turns)
        stats.queued_turns += TB_OWNER(link, tb_turn_t, open)->state == TB_QUEUED;
    return stats;
}

tb_model_stats_t tb_engine_model_stats(tb_engine_t *engine, const tb_model_t *model) {
    tb_model_stats_t stats = {.account = tb_budget_account(engine, model->name)};
    stats.tokens_today = tb_account_today(stats.account, engine->host->utc());
    tb_jobs_count(engine, model, &stats);
    return stats;
}

/* ---- Time ---- */

void tb_engine_wake_by(tb_engine_t *engine, tb_ms_t time) {
    if (time >= engine->wake)
        return;
    engine->wake = time;
    engine->host->wake_at(time);
}

void tb_engine_drain(tb_engine_t *engine) {
    if (engine->draining)
        return;
    engine->draining = true;
    engine->drain_deadline = engine->host->now() + engine->conf->grpc.drain_timeout;
    tb_engine_wake_by(engine, engine->drain_deadline);
    check_drained(engine);
}

bool tb_engine_is_draining(const tb_engine_t *engine) {
    return engine->draining;
}

static void give_up_draining(tb_engine_t *engine) {
    TB_LIST_EACH (link, &engine->turns) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, open);
        if (turn->state == TB_QUEUED)
            tb_lane_refuse(turn, TB_STATUS_UNAVAILABLE,
                           "the controller stopped before this turn began");
        else
            tb_lane_failf(turn, 503, TB_ERROR_OTHER,
                          "the controller is stopping, and this turn outlasted grpc.drain_timeout; "
                          "retry it once the controller is back");
    }
}

void tb_engine_tick(tb_engine_t *engine) {
    const tb_ms_t now = engine->host->now();
    engine->wake = TB_NEVER;
    if (now >= engine->drain_deadline)
        give_up_draining(engine);
    else
        tb_engine_wake_by(engine, engine->drain_deadline);
    TB_LIST_EACH (link, &engine->turns) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, open);
        if (now >= turn->deadline)
            tb_lane_failf(turn, 504, TB_ERROR_OTHER,
                          "the turn timed out after %g s; retry it, or raise turns.timeout",
                          TB_SECONDS(engine->conf->turns.timeout));
        else if (now >= turn->step_deadline)
            tb_dispatch_overdue(turn);
        tb_engine_wake_by(engine, turn->deadline);
        tb_engine_wake_by(engine, turn->step_deadline);
    }
    tb_jobs_tick(engine);
    tb_channels_tick(engine);
    tb_lanes_expire(engine, now - engine->conf->history.idle_timeout);
    tb_inbox_tick(engine);
    tb_mail_tick(engine);
    tb_dispatch_run(engine);
    check_drained(engine);
}
