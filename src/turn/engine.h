/* The turn engine: a state machine that does no I/O. Events come in through these functions, and
 * effects leave through the callbacks. No callback may call the engine; and any function may run a
 * callback, also that of the object it was given, before it returns. */
#pragma once

#include "core/list.h"
#include "policy/account.h"
#include "process/protocol.h"
#include "store/logfile.h"
#include "turn/validate.h"

typedef struct tb_engine tb_engine_t;
typedef struct tb_conversation tb_conversation_t; /* A conversation that is in memory. */
typedef struct tb_turn tb_turn_t;

typedef struct {
    tb_ms_t (*now)(void);
    tb_ms_t (*utc)(void);
    void (*wake_at)(tb_ms_t time); /* For tb_engine_tick. Replaces an earlier request. */
    tb_id_t (*new_id)(void);
    /* Starts to load the log of that name (history/layout.h): tb_engine_loaded for each record,
     * then tb_engine_log_done. A lane has one load or append under way at most. */
    void *(*open_log)(const char *name, tb_conversation_t *lane);
    /* Borrows `records`. tb_engine_log_done follows. */
    void (*append)(void *log, const tb_records_t *records);
    void (*close_log)(void *log);
    void (*spend)(const tb_spent_t *spent); /* Stores a model's total. */
    /* Borrows changes for the journal. tb_inbox_stored follows, in the end. */
    void (*store)(uint64_t number, tb_str_t changes);
    void (*jobs_changed)(void);        /* tb_engine_wanted has another answer. */
    void (*drained)(tb_ms_t deadline); /* With the time by which it had to. */
} tb_host_t;

/* Keeps `host`, and `conf` until the next tb_engine_configure has returned. */
tb_engine_t *tb_engine_new(const tb_host_t *host, const tb_conf_t *conf);
void tb_engine_configure(tb_engine_t *engine, const tb_conf_t *conf);
const tb_conf_t *tb_engine_conf(const tb_engine_t *engine);
void tb_engine_tick(tb_engine_t *engine);
/* Refuses new turns, and fails those that outlast grpc.drain_timeout. */
void tb_engine_drain(tb_engine_t *engine);
bool tb_engine_is_draining(const tb_engine_t *engine);
void tb_engine_free(tb_engine_t *engine); /* Once it has drained, and no Job waits. */

/* ---- Agents ---- */

/* Part of a front's own object. The engine lets go of it before the callback that ends it: a
 * refusal, or an event for which tb_event_is_last holds. */
typedef struct tb_agent tb_agent_t;
struct tb_agent {
    void (*refuse)(tb_agent_t *agent, tb_status_t status, const char *cause); /* Nothing logged. */
    /* Optional, and may be repeated: the messages are in the log, or a logged answer follows.
     * `tools` are those that agents, though not the router, now offer the model; or NULL. */
    void (*began)(tb_agent_t *agent, const tb_record_t *tools, bool is_replay);
    void (*event)(tb_agent_t *agent, const tb_event_t *event);
    tb_turn_t *turn; /* The engine's. */
};

void tb_engine_turn(tb_engine_t *engine, const tb_request_t *request, tb_agent_t *agent);
/* Runs none of that agent's callbacks. True if it had a turn whose messages are in the log, or on
 * their way there. */
bool tb_engine_hang_up(tb_agent_t *agent);
/* For the operator: empties a history once its running turn is over. Ends as a `finish` turn does.
 */
void tb_engine_reset(tb_engine_t *engine, tb_str_t conversation, tb_agent_t *agent);

/* ---- Figures ---- */

typedef struct {
    size_t conversations; /* In memory. */
    size_t open_turns;
    size_t queued_turns; /* Behind another of their conversation. */
    uint64_t refused[TB_STATUS_COUNT];
    uint64_t log_failures;
} tb_engine_stats_t;

typedef struct {
    const tb_account_t *account;
    uint64_t tokens_today;
    size_t waiting_turns, running_turns;
    size_t jobs_starting; /* Wanted, and not heard from yet. */
    size_t jobs_ready;
    size_t jobs_retiring;
} tb_model_stats_t;

tb_engine_stats_t tb_engine_stats(const tb_engine_t *engine);
tb_model_stats_t tb_engine_model_stats(tb_engine_t *engine, const tb_model_t *model);

/* ---- The log ---- */

void tb_engine_restore_spent(tb_engine_t *engine, const tb_spent_t *spent);
void tb_engine_store_spent(tb_engine_t *engine); /* Stores every model's total again. */
void tb_engine_loaded(tb_conversation_t *lane, const tb_record_t *record);
/* There is a `cause` unless it is TB_LOG_DONE. */
void tb_engine_log_done(tb_conversation_t *lane, tb_log_status_t status, const char *cause);

/* ---- Jobs ---- */

#define TB_PEER_SIZE 80

/* A Job that waits for a turn. The engine lets go of it before either callback. */
typedef struct tb_turn_poll tb_turn_poll_t;
struct tb_turn_poll {
    void (*assign)(tb_turn_poll_t *waiter, const tb_assignment_t *assignment);
    void (*refuse)(tb_turn_poll_t *waiter, tb_status_t status, const char *cause);
    uint32_t capacity;
    char peer[TB_PEER_SIZE]; /* Names its TCP connection, or is empty. */
    tb_link_t link;          /* The engine's. */
};

void tb_engine_wait(tb_engine_t *engine, tb_str_t job_id, tb_str_t model, tb_turn_poll_t *waiter);
void tb_engine_stop_waiting(tb_turn_poll_t *waiter);

/* A Job's stream of one answer. The engine lets go of it before `close`. */
typedef struct tb_result_stream tb_result_stream_t;
struct tb_result_stream {
    /* `cause` is NULL if the stream itself ended the turn. */
    void (*close)(tb_result_stream_t *stream, const char *cause);
    tb_turn_t *turn; /* The engine's. */
};

/* False, with no callback, if no turn is waiting for that claim. */
bool tb_engine_claim(tb_engine_t *engine, tb_str_t turn_id, tb_str_t peer,
                     tb_result_stream_t *stream);
void tb_engine_chunk(tb_result_stream_t *stream, const tb_event_t *event);
/* The stream ended, or went wrong, before its last event. Runs none of its callbacks. */
void tb_engine_stream_lost(tb_result_stream_t *stream);

#define TB_STARTING_TEXT                                                                           \
    "the controller is still reading its models and Jobs from Kubernetes; try again, and see its " \
    "log if this lasts"

/* With the kubernetes launcher, this holds until tb_engine_adopt. Turns and Jobs are refused. */
bool tb_engine_is_starting(const tb_engine_t *engine);
/* Takes on those of the Jobs that are running and up to date, and returns how many. */
size_t tb_engine_adopt(tb_engine_t *engine, const tb_job_state_t *found, size_t count);
void tb_engine_wanted(const tb_engine_t *engine, tb_buf_t *refs); /* Appends tb_job_ref_t's. */
void tb_engine_job_ended(tb_engine_t *engine, const tb_job_state_t *state);
