/* All open turns: admitting them, pauses, deadlines, draining and their figures. */
#include "turn/ending.h"
#include "turn/turn_state.h"

#include <stdlib.h>

tb_status_t tb_turns_admit(const tb_turns_t *turns, const tb_applicant_t *applicant,
                           tb_ms_t *retry_after, tb_err_t *err) {
    if (tb_turns_are_erasing(turns, applicant->conversation_name)) {
        tb_err_set(err, TB_ERASED_TEXT);
        return TB_STATUS_UNKNOWN;
    }
    if (applicant->completes_earlier_work && !turns->drain.is_over)
        return TB_STATUS_ACCEPTED;
    return tb_admission_check(turns->admission, applicant, retry_after, err);
}

void tb_turns_report_refusal(tb_turns_t *turns, const tb_refusal_t *refusal) {
    turns->refused[refusal->status]++;
    const tb_str_t id = refusal->conversation_name;
    const tb_str_t client =
        refusal->client.len == 0 && id.len > 0 ? tb_conversation_id_client(id) : refusal->client;
    if (tb_conf_client(tb_host_conf(turns->deps.host), client))
        tb_totals_count_client_refusal(turns->totals, client, refusal->status);
    tb_log_refused_turn(turns->deps.host, refusal);
}

/* ---- Paused clients ---- */

const tb_pauses_t *tb_turns_pauses(const tb_turns_t *turns) {
    return turns->deps.pauses;
}

void tb_turns_stop_paused(tb_turns_t *turns) {
    TB_LIST_EACH (link, &turns->open) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, link);
        const char *cause = tb_pauses_obstacle(turns->deps.pauses, tb_turn_client(turn));
        if (!cause || !tb_turn_is_agents(turn) || turn->ending)
            continue;
        turn->pause_cause = cause;
        if (turn->state == QUEUED)
            tb_turn_refuse(turn, TB_STATUS_PAUSED, cause);
        else
            tb_turn_interrupt(turn, tb_ending_cancelled(turn->start->turn));
    }
    tb_dispatcher_run(turns->deps.dispatcher);
}

/* ---- Deadlines and draining ---- */

void tb_turns_check_emptied(tb_turns_t *turns) {
    if (!turns->drain.emptied || turns->drain.is_over ||
        tb_admission_open_turns(turns->admission) > 0 ||
        (turns->drain.holds > 0 && tb_host_now(turns->deps.host) < turns->drain.deadline))
        return;
    turns->drain.is_over = true;
    turns->drain.emptied(turns->drain.ctx);
}

static void stop_for_drain(tb_turn_t *turn) {
    if (turn->state == QUEUED)
        tb_turn_refuse(turn, TB_STATUS_UNAVAILABLE,
                       "the controller stopped before this turn began");
    else if (!turn->ending)
        tb_turn_fail(turn, 503,
                     "the controller is stopping, and this turn outlasted "
                     "grpc.drain_timeout; retry it once the controller is back");
}

static void time_out(tb_turn_t *turn) {
    tb_err_t err;
    tb_err_set(&err, "the turn timed out after %g s; retry it, or raise turns.timeout",
               TB_SECONDS(tb_turn_conf(turn)->turns.timeout));
    tb_turn_fail(turn, 504, err.text);
}

void tb_turns_tick(tb_turns_t *turns) {
    tb_host_t *host = turns->deps.host;
    const tb_ms_t now = tb_host_now(host);
    tb_turns_end_waits_for_places(turns);
    if (now < turns->drain.deadline)
        tb_host_wake_by(host, turns->drain.deadline);
    TB_LIST_EACH (link, &turns->open) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, link);
        if (turn->is_log_gone)
            tb_turn_end_without_log(turn);
        else if (now >= turns->drain.deadline)
            stop_for_drain(turn);
        else if (now >= turn->deadline)
            time_out(turn);
        else
            tb_host_wake_by(host, turn->deadline);
    }
    tb_turns_check_emptied(turns);
}

void tb_turns_drain(tb_turns_t *turns, tb_ms_t deadline, void (*emptied)(void *ctx), void *ctx) {
    tb_admission_close(turns->admission);
    turns->drain.deadline = deadline;
    turns->drain.emptied = emptied;
    turns->drain.ctx = ctx;
    tb_host_wake_by(turns->deps.host, deadline);
    tb_turns_check_emptied(turns);
}

void tb_turns_hold_drain(tb_turns_t *turns) {
    turns->drain.holds++;
}

void tb_turns_release_drain(tb_turns_t *turns) {
    turns->drain.holds--;
    tb_turns_check_emptied(turns);
}

bool tb_turns_are_draining(const tb_turns_t *turns) {
    return tb_admission_is_closed(turns->admission);
}

/* ---- All turns ---- */

tb_turns_t *tb_turns_new(const tb_turns_deps_t *deps) {
    tb_turns_t *turns = tb_alloc(sizeof *turns);
    turns->deps = *deps;
    turns->admission = tb_admission_new(deps->host, deps->scheduler, deps->pauses);
    turns->queues = tb_queues_new(deps->host, deps->conversations);
    turns->totals = tb_totals_new();
    turns->health = tb_model_health_new(deps->host);
    turns->drain.deadline = TB_NEVER;
    tb_list_init(&turns->open);
    tb_list_init(&turns->awaiting_place);
    tb_list_init(&turns->erasing);
    return turns;
}

void tb_turns_free(tb_turns_t *turns) {
    tb_model_health_free(turns->health);
    tb_totals_free(turns->totals);
    tb_queues_free(turns->queues);
    tb_admission_free(turns->admission);
    free(turns->erased);
    free(turns);
}

void tb_turns_set_observer(tb_turns_t *turns, const tb_turn_observer_t *observer, void *ctx) {
    turns->observer = observer;
    turns->observer_ctx = ctx;
}

const tb_turn_observer_t *tb_turns_observer(const tb_turns_t *turns, void **ctx) {
    *ctx = turns->observer_ctx;
    return turns->observer;
}

tb_queues_t *tb_turns_queues(const tb_turns_t *turns) {
    return turns->queues;
}

size_t tb_turns_in_conversation(const tb_turns_t *turns, const char *conversation_name) {
    return tb_queue_length(turns->queues, conversation_name) +
           tb_turns_awaiting_place(turns, conversation_name);
}

size_t tb_turns_list_open(const tb_turns_t *turns, tb_open_turn_t *list, size_t max) {
    size_t count = 0;
    TB_LIST_EACH (link, &turns->open) {
        const tb_turn_t *turn = TB_OWNER(link, tb_turn_t, link);
        if (count == max)
            break;
        list[count++] = (tb_open_turn_t){turn->place.conversation_name, tb_turn_model(turn),
                                         turn->state == QUEUED, tb_turn_age(turn)};
    }
    return count;
}

tb_turns_stats_t tb_turns_stats(const tb_turns_t *turns) {
    tb_turns_stats_t stats = {.open = tb_admission_open_turns(turns->admission)};
    memcpy(stats.refused, turns->refused, sizeof stats.refused);
    TB_LIST_EACH (link, &turns->open)
        stats.queued += TB_OWNER(link, tb_turn_t, link)->state == QUEUED;
    return stats;
}

tb_model_totals_t tb_turns_model_totals(const tb_turns_t *turns, const char *model_name) {
    return tb_totals_of_model(turns->totals, model_name);
}

tb_client_turns_t tb_turns_of_client(const tb_turns_t *turns, const char *client) {
    return (tb_client_turns_t){tb_admission_open_turns_of(turns->admission, tb_str(client)),
                               tb_totals_of_client(turns->totals, client)};
}
