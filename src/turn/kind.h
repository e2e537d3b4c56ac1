/* The two kinds of turn, our own (own_turn.c) and relayed (relayed.c), have one life cycle
 * (turn.c). They differ in what they log and in what their agent is told. This header is between
 * them and that life cycle. A turn's `content` is the object in which its kind keeps the request.
 */
#pragma once

#include "turn/admission.h"
#include "turn/attempt.h"
#include "turn/queue.h"
#include "turn/turn.h"

typedef struct {
    tb_conversation_api_t api;
    tb_attempt_source_t source;
    /* The turn may use its conversation. Must call tb_turn_refuse, tb_turn_log_opening or
     * tb_turn_send_last. It is called again if the log has changed under the opening. */
    void (*begin)(void *content);
    /* The opening is synced, or a `fallback` record is. Must call tb_turn_run, tb_turn_log_opening,
     * tb_turn_reject_model or tb_turn_send_last. */
    void (*opened)(void *content);
    void (*delta)(void *content, const tb_event_t *event);
    /* False if the turn can have no other model, as when its agent has seen a part of an answer. */
    bool (*may_fall_back)(const void *content);
    void (*forget_attempt)(void *content); /* Optional. Another attempt will follow. */
    /* Optional: what must be logged while the answer streams. See tb_turn_log_progress. */
    bool (*has_progress)(const void *content);
    const tb_record_t *(*plan_progress)(void *content);
    void (*progress_logged)(void *content);
    /* Adds the records that close the turn, and returns the log that they go to. It is called
     * again if another replica's append comes first. */
    tb_log_kind_t (*plan_ending)(void *content, const tb_record_t *ending, tb_records_t *records);
    /* Must call tb_turn_send_last. */
    void (*ending_logged)(void *content, const tb_record_t *ending);
    /* Optional. One of these two comes just before the agent's last callback. */
    void (*refused)(void *content, tb_status_t status, const char *cause);
    void (*ended)(void *content, const tb_turn_result_t *result);
    void (*free)(void *content);
} tb_turn_kind_t;

/* ---- Opening a turn ---- */

typedef struct {
    const tb_turn_kind_t *kind;
    void *content;
    tb_turn_t **turn; /* In the content. It is set before any callback runs. */
    /* These two must last as long as the content. */
    const char *conversation_name;
    const tb_valid_request_t *own_request; /* NULL for a relayed turn. */
    size_t bytes;                          /* For the memory account. */
    tb_agent_t *agent;
} tb_turn_spec_t;

tb_status_t tb_turns_admit(const tb_turns_t *turns, const tb_applicant_t *applicant,
                           tb_ms_t *retry_after, tb_err_t *err);
/* For a turn that was admitted. Takes over the content. The turn may end before this returns. */
void tb_turns_add(tb_turns_t *turns, const tb_turn_spec_t *spec);

const tb_turn_observer_t *tb_turns_observer(const tb_turns_t *turns, void **ctx);
tb_queues_t *tb_turns_queues(const tb_turns_t *turns);

/* ---- An open turn ---- */

tb_host_t *tb_turn_host(const tb_turn_t *turn);
const tb_conf_t *tb_turn_conf(const tb_turn_t *turn);
tb_conversation_t *tb_turn_conversation(const tb_turn_t *turn);
tb_str_t tb_turn_client(const tb_turn_t *turn);   /* Its name. The client may be gone. */
tb_agent_t *tb_turn_agent(const tb_turn_t *turn); /* NULL once it has hung up. */
const char *tb_turn_model(const tb_turn_t *turn); /* Of the present attempt. It may be gone. */
bool tb_turn_is_on_fallback(const tb_turn_t *turn);
bool tb_turn_has_fallback_left(const tb_turn_t *turn);
bool tb_turn_has_ending(const tb_turn_t *turn);
bool tb_turn_is_cancelled(const tb_turn_t *turn);         /* By tb_turn_cancel. */
bool tb_turn_follows_erasure(const tb_turn_t *turn);      /* Its conversation was erased lately. */
void tb_turn_count_memory(tb_turn_t *turn, size_t bytes); /* In place of the spec's `bytes`. */

/* Takes over the records. `start` is the turn's first record, which the content must keep. */
void tb_turn_log_opening(tb_turn_t *turn, const tb_record_t *start, tb_records_t *records);
/* For a kind whose request is whole before its opening is synced. If the client has a budget, this
 * reserves for the first attempt now, so that one round of syncs serves both. */
void tb_turn_reserve_early(tb_turn_t *turn);
/* Starts the attempt. If the turn was stopped while its opening was synced, logs that instead. */
void tb_turn_run(tb_turn_t *turn);
/* Logs the kind's progress, if it has any, as soon as the turn's earlier append has ended. */
void tb_turn_log_progress(tb_turn_t *turn);
/* In place of tb_turn_log_opening or tb_turn_run: has the whole log loaded, and then `begin` or
 * `opened` called again. */
void tb_turn_await_whole_log(tb_turn_t *turn);
/* In place of tb_turn_run: the present model cannot take the turn, though a later one may. */
void tb_turn_reject_model(tb_turn_t *turn, const tb_turn_error_t *error);
/* In place of tb_turn_run: logs `ending`, and takes it over. */
void tb_turn_end_with(tb_turn_t *turn, const tb_record_t *ending);
/* Stops a running turn with an error of our own. */
void tb_turn_fail(tb_turn_t *turn, int32_t code, const char *cause);

/* Each of these two frees the turn and its content, and then tells the agent. */
void tb_turn_refuse(tb_turn_t *turn, tb_status_t status, const char *cause);
/* `answer` is the record of an answer that a model gave, or NULL. */
void tb_turn_send_last(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer);
