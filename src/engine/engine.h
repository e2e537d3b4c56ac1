/* The engine is all of the server's logic, as a state machine that does no I/O. Events come in as
 * function calls, and effects leave through callbacks. So the server worker, the unit tests and the
 * simulation run the same code.
 *
 * This folder only builds the engine's modules, joins them, and passes on the events that concern
 * several of them: a tick, a reload, a drain, and the launcher's reports. A front end or a
 * transport asks for the one module that it needs, and uses that module's header:
 *
 *   engine/erasures.h                erasing a conversation
 *   inbox/channels.h, inbox/inbox.h  people's messages, and the replies
 *   turn/turn.h, turn/relayed.h      agents' turns
 *   turn/dispatcher.h                the LLM Jobs' polls and result streams
 *   scheduler/scheduler.h            which Jobs should exist
 *   policy/access.h, policy/ledger.h who may call, and what may be spent
 *   conversation/conversation.h      histories, and their logs
 *
 * Each uses only those below it. Two rules hold for all of them. Any function may run callbacks
 * before it returns, also those of the object that it was given. And a callback must not call back
 * into the engine, unless its description says so. */
#pragma once

#include "engine/erasures.h"
#include "inbox/sharing.h"
#include "policy/access.h"

/* How long a drain waits, after its last turn, for replies to be posted. */
#define TB_REPLIES_GRACE (4 * TB_SECOND)

typedef struct tb_engine tb_engine_t;

/* All that the engine does to the world, other than answering its callers. */
typedef struct {
    tb_host_ops_t host; /* Its timer calls tb_engine_tick. */
    tb_log_ops_t logs;
    void (*store_spent)(const tb_spent_t *spent);
    void (*store_spending)(const tb_spending_change_t *change); /* See tb_ledger_new. */
    tb_place_ops_t places; /* Only with history.postgres_file. */
    tb_inbox_file_ops_t inbox_file;
    tb_inbox_sharing_ops_t shared_inbox;
    tb_erase_logs_t *erase_logs;
    tb_erasure_ready_t *report_erasure_ready; /* Only with a database. */
    void (*wanted_jobs_changed)(void);        /* See tb_scheduler_wanted. */
    tb_span_sink_t *send_span;                /* Only with tracing.otlp_url. */
    void (*fetch_keys)(void);          /* Only with kubernetes.clients. See tb_accounts_new. */
    void (*drained)(tb_ms_t deadline); /* With the time by which the drain had to end. */
} tb_engine_io_t;

/* Keeps `io`, and keeps `conf` until the next tb_engine_configure has returned. */
tb_engine_t *tb_engine_new(const tb_engine_io_t *io, const tb_conf_t *conf);
void tb_engine_free(tb_engine_t *engine); /* Once it has drained, and no Job polls. */
void tb_engine_configure(tb_engine_t *engine, const tb_conf_t *conf);
const tb_conf_t *tb_engine_conf(const tb_engine_t *engine);
void tb_engine_tick(tb_engine_t *engine);
/* For the operator's command. The stored pauses must be set before any conversation has loaded. */
void tb_engine_pause_client(tb_engine_t *engine, tb_str_t client, bool is_paused);
void tb_engine_replace_pauses(tb_engine_t *engine, tb_str_t names); /* See tb_pauses_replace. */

/* Refuses new turns, and fails those that are still open after `limit`. */
void tb_engine_drain(tb_engine_t *engine, tb_ms_t limit);
bool tb_engine_is_draining(const tb_engine_t *engine);

/* ---- The launcher's reports ---- */

/* Where Jobs outlive a server, the engine refuses turns and Jobs until tb_engine_adopt. */
bool tb_engine_is_starting(const tb_engine_t *engine);
/* Takes on those of the Jobs that are running and up to date, and returns how many. */
size_t tb_engine_adopt(tb_engine_t *engine, const tb_job_state_t *found, size_t count);
void tb_engine_job_ended(tb_engine_t *engine, const tb_job_state_t *report);

/* ---- The modules ---- */

tb_host_t *tb_engine_host(const tb_engine_t *engine);
tb_conversation_cache_t *tb_engine_conversations(const tb_engine_t *engine);
tb_turns_t *tb_engine_turns(const tb_engine_t *engine);
tb_dispatcher_t *tb_engine_dispatcher(const tb_engine_t *engine);
tb_inbox_t *tb_engine_inbox(const tb_engine_t *engine);
tb_inbox_proxy_t *tb_engine_inbox_proxy(const tb_engine_t *engine);
tb_inbox_sharing_t *tb_engine_inbox_sharing(tb_engine_t *engine);
tb_channels_t *tb_engine_channels(const tb_engine_t *engine);
tb_erasures_t *tb_engine_erasures(const tb_engine_t *engine);
tb_access_t *tb_engine_access(const tb_engine_t *engine);
const tb_pauses_t *tb_engine_pauses(const tb_engine_t *engine);
tb_budgets_t *tb_engine_budgets(const tb_engine_t *engine);
tb_ledger_t *tb_engine_ledger(const tb_engine_t *engine);
const tb_scheduler_t *tb_engine_scheduler(const tb_engine_t *engine);

/* ---- Stats ---- */

typedef struct {
    tb_conversation_cache_stats_t conversations;
    tb_turns_stats_t turns;
    size_t memory_used, memory_limit;
} tb_engine_stats_t;

typedef struct {
    tb_dispatcher_stats_t now;
    tb_model_totals_t turns;
    tb_job_totals_t jobs;
    uint64_t tokens_today;
} tb_model_stats_t;

tb_engine_stats_t tb_engine_stats(const tb_engine_t *engine);
tb_model_stats_t tb_engine_model_stats(const tb_engine_t *engine, const tb_model_t *model);
