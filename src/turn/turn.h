/* Turns. A turn is one request of an agent, from its arrival to the one event that ends it.
 *
 *     QUEUED ──► LOGGING_OPENING ──► RUNNING ──► LOGGING_ENDING
 *
 * The request is checked (validate.h) and admitted (admission.h), and waits behind its
 * conversation's other turns (queue.h). Up to here it can be refused, and leaves no trace. Then its
 * messages are synced to the log (opening.h), and only then does an attempt (attempt.h) take them
 * to a model's Job (dispatcher.h). Pieces of the answer reach the agent as they come. The ending
 * (ending.h) is synced before the agent is told. So the provider sees nothing that is not in the
 * log, and an agent never acts on an answer that a crash could lose.
 *
 * That holds for both kinds of turn (kind.h). One of our own, from gRPC or the socket, brings only
 * new messages. If its id has been answered, it gets the logged answer again, and if it is a
 * `finish` turn it only logs its messages. A relayed turn (relayed.h) brings a whole request. */
#pragma once

#include "conversation/sharing.h"
#include "policy/budget.h"
#include "policy/ledger.h"
#include "policy/pauses.h"
#include "store/place.h"
#include "turn/dispatcher.h"
#include "turn/failure_log.h"
#include "turn/span.h"
#include "turn/totals.h"
#include "turn/validate.h"

typedef struct tb_turns tb_turns_t;
typedef struct tb_turn tb_turn_t;

/* ---- For the front ends ---- */

/* The caller of a turn, as part of the front end's own object. A turn ends with exactly one
 * callback: `refuse`, or an event for which tb_event_is_last holds. That callback may free the
 * agent. */
typedef struct tb_agent tb_agent_t;
struct tb_agent {
    /* Nothing of the request has been logged. */
    void (*refuse)(tb_agent_t *agent, tb_status_t status, const char *cause);
    /* Optional, and may come more than once: the messages are in the log, or a logged answer
     * follows. `tools` are the tools that agents now offer the model, or NULL. */
    void (*began)(tb_agent_t *agent, const tb_record_t *tools, bool is_replay);
    /* For a relayed turn, in place of `began`: the request is in the log, with this number. */
    void (*logged)(tb_agent_t *agent, uint64_t turn);
    void (*event)(tb_agent_t *agent, const tb_event_t *event);
    const tb_span_origin_t *origin; /* Optional. It is read only while the turn is being opened. */
    tb_turn_t *turn;                /* Set by this module while the turn is open. */
    tb_ms_t retry_after; /* Set before `refuse`: how long a wait may help, or 0 if not known. */
};

void tb_turn_open(tb_turns_t *turns, const tb_request_t *request, tb_agent_t *agent);
/* For the operator: empties a conversation's history once its running turn is over. It ends as a
 * `finish` turn does. */
void tb_turn_open_reset(tb_turns_t *turns, tb_str_t conversation, tb_agent_t *agent);
/* Logs tool results, and leaves it to the agent's next turn to ask the model. It ends as a `finish`
 * turn does. This and the next are taken during a drain too, until its last turn has ended. */
void tb_turn_open_results(tb_turns_t *turns, const tb_request_t *results, tb_agent_t *agent);
/* Logs that the conversation's task was cancelled, and ends in the error TB_CANCELLED_CODE. But if
 * the task is not known to have been running, and no call is open, it ends as a `finish` turn does,
 * with nothing logged. */
void tb_turn_open_cancel(tb_turns_t *turns, tb_str_t conversation, bool was_running,
                         tb_agent_t *agent);
/* Between these two calls a drain waits, up to its deadline, since such a turn is still to come. */
void tb_turns_hold_drain(tb_turns_t *turns);
void tb_turns_release_drain(tb_turns_t *turns);
/* Cancels the agent's turn, if it has one, and runs none of its callbacks. Returns true if that
 * turn's messages are in the log or on their way there. */
bool tb_turn_hang_up(tb_agent_t *agent);
/* Stops or resumes the reading of the provider's response, for an agent that reads slowly. Data
 * that is on its way still comes. A callback of the agent may call this. */
void tb_turn_pause(tb_agent_t *agent, bool is_paused);

/* Counts a request that was refused before it became a turn, and tells the process log. */
void tb_turns_report_refusal(tb_turns_t *turns, const tb_refusal_t *refusal);

/* ---- For the inbox, which follows people's messages through their turns ---- */

typedef struct {
    const tb_event_t *event;   /* The turn's last event. */
    const tb_record_t *answer; /* NULL unless a model gave one. */
    bool agent_has_left;
} tb_turn_result_t;

/* Each callback runs before the agent's. `tag` is what `opening` gave for the turn. */
typedef struct {
    /* Optional. May fill in what an agent's request leaves open, before it is checked. */
    void (*arriving)(void *ctx, tb_request_t *request);
    /* The turn has been admitted. Sets `tag`, or refuses the turn and fills `err`. `turn` is set
     * once this returns, and lasts until the tag's last callback. */
    tb_status_t (*opening)(void *ctx, tb_valid_request_t *request, tb_turn_t *const *turn,
                           void **tag, tb_err_t *err);
    /* An agent's request was refused, and no turn was opened. */
    void (*rejected)(void *ctx, const tb_request_t *request, tb_status_t status, const char *cause);
    void (*text)(void *tag, tb_str_t text); /* Not for a replay. */
    /* One of these two ends each turn that was opened. */
    void (*refused)(void *tag, tb_status_t status, const char *cause);
    void (*ended)(void *tag, const tb_turn_result_t *result);
} tb_turn_observer_t;

/* As tb_turn_open, with an observer of its own in place of that of all turns. */
void tb_turn_open_observed(tb_turns_t *turns, const tb_request_t *request, tb_agent_t *agent,
                           const tb_turn_observer_t *observer, void *ctx);
/* Stops an agent's turn, as part of a task that is cancelled. The agent gets a refusal or the error
 * TB_CANCELLED_CODE, also if the answer is already on its way to the log. */
void tb_turn_cancel(tb_turn_t *turn);
/* Must be called before the first turn. */
void tb_turns_set_observer(tb_turns_t *turns, const tb_turn_observer_t *observer, void *ctx);
size_t tb_turns_in_conversation(const tb_turns_t *turns, const char *conversation_name);

/* ---- For the engine ---- */

typedef struct {
    tb_host_t *host;
    tb_conversation_cache_t *conversations;
    tb_budgets_t *budgets;
    tb_ledger_t *ledger;
    const tb_pauses_t *pauses;
    const tb_place_ops_t *places; /* Used only with history.postgres_file. */
    const tb_scheduler_t *scheduler;
    tb_dispatcher_t *dispatcher;
    tb_span_sink_t *send_span; /* Used only if tracing.otlp_url is set. */
} tb_turns_deps_t;

tb_turns_t *tb_turns_new(const tb_turns_deps_t *deps);
void tb_turns_free(tb_turns_t *turns); /* No turn may be open. */
void tb_turns_tick(tb_turns_t *turns);
void tb_turns_place_decided(tb_turns_t *turns, uint64_t number,
                            const tb_place_decision_t *decision);
const tb_pauses_t *tb_turns_pauses(const tb_turns_t *turns);
/* Cancels the turns of each client that may not work now, and tells their agents why. */
void tb_turns_stop_paused(tb_turns_t *turns);

/* Refuses new turns, and fails those that are still open at `deadline`. Calls `emptied` once no
 * turn is open, which may be at once. */
void tb_turns_drain(tb_turns_t *turns, tb_ms_t deadline, void (*emptied)(void *ctx), void *ctx);
bool tb_turns_are_draining(const tb_turns_t *turns);

typedef struct {
    size_t open;
    size_t queued; /* The open turns that wait for their conversation. */
    uint64_t refused[TB_STATUS_COUNT];
} tb_turns_stats_t;

tb_turns_stats_t tb_turns_stats(const tb_turns_t *turns);
tb_model_totals_t tb_turns_model_totals(const tb_turns_t *turns, const char *model_name);

typedef struct {
    const char *conversation_id;
    const char *model; /* Empty until the turn has begun. */
    bool is_queued;
    tb_ms_t age;
} tb_open_turn_t;

/* Fills `list` with the oldest open turns, and returns how many. They last until the next event. */
size_t tb_turns_list_open(const tb_turns_t *turns, tb_open_turn_t *list, size_t max);

typedef struct {
    size_t open;
    tb_client_totals_t totals;
} tb_client_turns_t;

tb_client_turns_t tb_turns_of_client(const tb_turns_t *turns, const char *client);
