#include "engine/engine.h"

#include "core/memory_account.h"

#include <stdlib.h>

typedef enum {
    SERVING,
    DRAINING_TURNS,
    DRAINING_REPLIES,
    STOPPING_CHANNELS,
    DRAINED,
} phase_t;

struct tb_engine {
    const tb_engine_io_t *io;
    phase_t phase;
    tb_ms_t drain_deadline, phase_deadline;

    tb_host_t *host;
    tb_conversation_cache_t *conversations;
    tb_access_t *access;
    tb_pauses_t *pauses;
    tb_budgets_t *budgets;
    tb_ledger_t *ledger;
    tb_scheduler_t *scheduler;
    tb_dispatcher_t *dispatcher;
    tb_turns_t *turns;
    tb_inbox_t *inbox;
    tb_channels_t *channels;
    tb_inbox_sharing_t sharing;
    tb_erasures_t *erasures;
};

tb_engine_t *tb_engine_new(const tb_engine_io_t *io, const tb_conf_t *conf) {
    tb_engine_t *engine = tb_alloc(sizeof *engine);
    engine->io = io;
    tb_memory_set_limit(conf->max_memory_mib * TB_MIB);
    tb_memory_share_among_clients(conf->has_clients);
    tb_host_t *host = engine->host = tb_host_new(&io->host, conf);
    engine->conversations = tb_conversation_cache_new(host, &io->logs);
    engine->access = tb_access_new(host, io->fetch_keys);
    engine->pauses = tb_pauses_new(host);
    engine->budgets = tb_budgets_new(host, io->store_spent);
    engine->ledger = tb_ledger_new(host, io->store_spending);
    engine->scheduler = tb_scheduler_new(host, io->wanted_jobs_changed);
    engine->dispatcher = tb_dispatcher_new(host, engine->scheduler);
    engine->turns = tb_turns_new(&(tb_turns_deps_t){.host = host,
                                                    .conversations = engine->conversations,
                                                    .budgets = engine->budgets,
                                                    .ledger = engine->ledger,
                                                    .pauses = engine->pauses,
                                                    .places = &io->places,
                                                    .scheduler = engine->scheduler,
                                                    .dispatcher = engine->dispatcher,
                                                    .send_span = io->send_span});
    engine->inbox = tb_inbox_new(host, engine->conversations, engine->scheduler, engine->turns);
    engine->channels =
        tb_channels_new(host, engine->scheduler, engine->turns, engine->inbox, &io->inbox_file);
    tb_inbox_sharing_init(
        &engine->sharing,
        (tb_inbox_proxy_deps_t){host, engine->turns, engine->inbox, .channels = engine->channels},
        &io->shared_inbox);
    engine->erasures =
        tb_erasures_new(&(tb_erasures_deps_t){.host = host,
                                              .conversations = engine->conversations,
                                              .turns = engine->turns,
                                              .inbox = engine->inbox,
                                              .channels = engine->channels,
                                              .erase_logs = io->erase_logs,
                                              .report_ready = io->report_erasure_ready});
    tb_scheduler_configure(engine->scheduler);
    return engine;
}

void tb_engine_free(tb_engine_t *engine) {
    tb_erasures_free(engine->erasures);
    tb_inbox_sharing_free(&engine->sharing);
    tb_channels_free(engine->channels);
    tb_inbox_free(engine->inbox);
    tb_turns_free(engine->turns);
    tb_dispatcher_free(engine->dispatcher);
    tb_scheduler_free(engine->scheduler);
    tb_ledger_free(engine->ledger);
    tb_budgets_free(engine->budgets);
    tb_pauses_free(engine->pauses);
    tb_access_free(engine->access);
    tb_conversation_cache_free(engine->conversations);
    tb_host_free(engine->host);
    free(engine);
}

/* ---- Draining ---- */

/* Returns true, and has the engine woken in time, if the phase may go on. */
static bool phase_has_time(const tb_engine_t *engine) {
    if (tb_host_now(engine->host) >= engine->phase_deadline)
        return false;
    tb_host_wake_by(engine->host, engine->phase_deadline);
    return true;
}

/* The channels get their time to stop even past the drain's deadline. Otherwise the next server
 * would have the posts that are under way made again. */
static void finish_drain_if_done(tb_engine_t *engine) {
    if (engine->phase == DRAINING_REPLIES) {
        if (tb_channels_are_busy(engine->channels) && phase_has_time(engine))
            return;
        engine->phase = STOPPING_CHANNELS;
        engine->phase_deadline = tb_host_now(engine->host) + TB_HANDOVER_LIMIT;
        tb_channels_stop(engine->channels);
    }
    if (engine->phase != STOPPING_CHANNELS ||
        (!tb_channels_have_stopped(engine->channels) && phase_has_time(engine)))
        return;
    engine->phase = DRAINED;
    engine->io->drained(engine->drain_deadline);
}

static void on_turns_drained(void *ctx) {
    tb_engine_t *engine = ctx;
    engine->phase = DRAINING_REPLIES;
    const tb_ms_t grace_end = tb_host_now(engine->host) + TB_REPLIES_GRACE;
    engine->phase_deadline =
        grace_end < engine->drain_deadline ? grace_end : engine->drain_deadline;
    finish_drain_if_done(engine);
}

void tb_engine_drain(tb_engine_t *engine, tb_ms_t limit) {
    if (engine->phase != SERVING)
        return;
    engine->phase = DRAINING_TURNS;
    tb_inbox_note_clean_stop(engine->inbox, NULL);
    tb_inbox_proxy_stop_deliveries(engine->sharing.proxy);
    tb_inbox_sharing_step_down(&engine->sharing);
    engine->drain_deadline = tb_host_now(engine->host) + limit;
    tb_turns_drain(engine->turns, engine->drain_deadline, on_turns_drained, engine);
}

bool tb_engine_is_draining(const tb_engine_t *engine) {
    return engine->phase != SERVING;
}

/* ---- Events ---- */

void tb_engine_tick(tb_engine_t *engine) {
    tb_host_begin_tick(engine->host);
    /* What is overdue ends first, so that it is not started or delivered below. */
    tb_turns_tick(engine->turns);
    tb_conversation_cache_retry(engine->conversations);
    tb_ledger_tick(engine->ledger);
    tb_dispatcher_tick(engine->dispatcher);
    tb_scheduler_tick(engine->scheduler);
    tb_conversation_cache_tick(engine->conversations);
    tb_inbox_sharing_before_delivery(&engine->sharing);
    tb_inbox_end_overdue_tasks(engine->inbox);
    tb_erasures_tick(engine->erasures);

    tb_channels_before_delivery(engine->channels);
    tb_inbox_deliver(engine->inbox);
    tb_channels_after_delivery(engine->channels);
    tb_inbox_sharing_after_delivery(&engine->sharing);
    tb_dispatcher_run(engine->dispatcher);
    finish_drain_if_done(engine);
}

/* The inbox goes first, so that a turn that is cancelled here fails no message. */
static void stop_paused_clients(tb_engine_t *engine) {
    tb_inbox_stop_paused(engine->inbox);
    tb_turns_stop_paused(engine->turns);
}

void tb_engine_pause_client(tb_engine_t *engine, tb_str_t client, bool is_paused) {
    tb_pauses_set(engine->pauses, client, is_paused);
    stop_paused_clients(engine);
    tb_host_wake_soon(engine->host);
}

void tb_engine_replace_pauses(tb_engine_t *engine, tb_str_t names) {
    tb_pauses_replace(engine->pauses, names);
    stop_paused_clients(engine);
    tb_host_wake_soon(engine->host);
}

void tb_engine_configure(tb_engine_t *engine, const tb_conf_t *conf) {
    tb_host_set_conf(engine->host, conf);
    tb_memory_set_limit(conf->max_memory_mib * TB_MIB);
    tb_memory_share_among_clients(conf->has_clients);
    tb_scheduler_configure(engine->scheduler);
    stop_paused_clients(engine);
    tb_engine_tick(engine);
}

const tb_conf_t *tb_engine_conf(const tb_engine_t *engine) {
    return tb_host_conf(engine->host);
}

bool tb_engine_is_starting(const tb_engine_t *engine) {
    return tb_scheduler_awaits_adoption(engine->scheduler);
}

size_t tb_engine_adopt(tb_engine_t *engine, const tb_job_state_t *found, size_t count) {
    tb_host_wake_soon(engine->host); /* The inbox has delivered nothing so far. */
    return tb_scheduler_adopt(engine->scheduler, found, count);
}

void tb_engine_job_ended(tb_engine_t *engine, const tb_job_state_t *report) {
    tb_scheduler_job_exited(engine->scheduler, report);
    tb_dispatcher_run(engine->dispatcher);
}

/* ---- The modules ---- */

tb_host_t *tb_engine_host(const tb_engine_t *engine) {
    return engine->host;
}

tb_conversation_cache_t *tb_engine_conversations(const tb_engine_t *engine) {
    return engine->conversations;
}

tb_turns_t *tb_engine_turns(const tb_engine_t *engine) {
    return engine->turns;
}

tb_dispatcher_t *tb_engine_dispatcher(const tb_engine_t *engine) {
    return engine->dispatcher;
}

tb_inbox_t *tb_engine_inbox(const tb_engine_t *engine) {
    return engine->inbox;
}

tb_inbox_proxy_t *tb_engine_inbox_proxy(const tb_engine_t *engine) {
    return engine->sharing.proxy;
}

tb_inbox_sharing_t *tb_engine_inbox_sharing(tb_engine_t *engine) {
    return &engine->sharing;
}

tb_channels_t *tb_engine_channels(const tb_engine_t *engine) {
    return engine->channels;
}

tb_erasures_t *tb_engine_erasures(const tb_engine_t *engine) {
    return engine->erasures;
}

tb_access_t *tb_engine_access(const tb_engine_t *engine) {
    return engine->access;
}

const tb_pauses_t *tb_engine_pauses(const tb_engine_t *engine) {
    return engine->pauses;
}

tb_budgets_t *tb_engine_budgets(const tb_engine_t *engine) {
    return engine->budgets;
}

tb_ledger_t *tb_engine_ledger(const tb_engine_t *engine) {
    return engine->ledger;
}

const tb_scheduler_t *tb_engine_scheduler(const tb_engine_t *engine) {
    return engine->scheduler;
}

/* ---- Stats ---- */

tb_engine_stats_t tb_engine_stats(const tb_engine_t *engine) {
    return (tb_engine_stats_t){.conversations = tb_conversation_cache_stats(engine->conversations),
                               .turns = tb_turns_stats(engine->turns),
                               .memory_used = tb_memory_used(),
                               .memory_limit = tb_memory_limit()};
}

tb_model_stats_t tb_engine_model_stats(const tb_engine_t *engine, const tb_model_t *model) {
    return (tb_model_stats_t){
        .now = tb_dispatcher_stats(engine->dispatcher, model->name),
        .turns = tb_turns_model_totals(engine->turns, model->name),
        .jobs = tb_scheduler_totals(engine->scheduler, TB_JOB_LLM, model->name),
        .tokens_today = tb_budget_spent_today(engine->budgets, model->name),
    };
}
