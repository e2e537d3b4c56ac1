/* The engine's host: its clock, its start and its end. */
#include "core/memory_account.h"
#include "parties.h"
#include "relay.h"

#include <stdio.h>

static struct {
    tb_ms_t wake;
    bool has_drained;
} server;

static tb_ms_t now(void) {
    return sim.now;
}

static void wake_at(tb_ms_t time) {
    server.wake = time;
}

static tb_id_t new_id(void) {
    tb_id_t id;
    snprintf(id.hex, sizeof id.hex, "%032x", sim_serial());
    return id;
}

static void spend(const tb_spent_t *spent) {
    sim_trace("  model %s has spent %zu tokens", spent->model, (size_t)spent->tokens);
}

static void drained(tb_ms_t deadline) {
    (void)deadline;
    SIM_CHECK(!server.has_drained, "the engine has drained twice");
    server.has_drained = true;
}

static void check_span(const tb_span_t *span) {
    const char *model = span->named_model;
    tb_ms_t elapsed = 0;
    for (size_t i = 0; i < span->fallback_count; i++) {
        const tb_span_fallback_t *fallback = &span->fallbacks[i];
        SIM_CHECK(strcmp(fallback->from, model) == 0 && fallback->after >= elapsed,
                  "a span's fallbacks do not follow each other");
        model = fallback->to;
        elapsed = fallback->after;
    }
    SIM_CHECK(strcmp(model, span->model) == 0, "a span's fallbacks do not lead to its model");
    SIM_CHECK(span->turn > 0 && elapsed <= span->duration && span->first_delta <= span->duration,
              "a span has no turn, or an event after its end");
    SIM_CHECK((span->outcome == TB_SPAN_COMPLETED) == (span->stop != TB_STOP_NONE),
              "a span's outcome disagrees with its answer");
}

void server_start(void) {
    static const tb_engine_io_t io = {
        .host = {.now = now, .utc = now, .wake_at = wake_at, .new_id = new_id},
        .logs = {.open = disk_open,
                 .append = disk_append,
                 .close = disk_close,
                 .open_at_point = disk_open_at_point,
                 .wants_point = disk_wants_point,
                 .save_point = disk_save_point},
        .store_spent = spend,
        .store_spending = spending_store,
        .inbox_file = {.write = inbox_file_store, .fetch = inbox_file_fetch},
        .erase_logs = eraser_erase_logs,
        .wanted_jobs_changed = launcher_notify,
        .send_span = check_span,
        .drained = drained,
    };
    sim_trace("the server starts");
    server.wake = SIM_NEVER;
    server.has_drained = false;
    sim.engine = tb_engine_new(&io, sim.conf);
    clients_restore_pauses();
    launcher_notify();
}

/* A dead engine is still taken apart in good order, so that what it leaks shows. */
void server_stop(void) {
    SIM_CHECK(!server.has_drained || !agents_are_waiting(), "a drain leaves a turn with no ending");
    disk_crash();
    inbox_file_crash();
    spending_crash();
    chats_server_stopped();
    sim.stops++;
    sim.is_dead = true;
    agents_cut_off();
    relay_agents_cut_off();
    operator_cut_off();
    canceller_cut_off();
    eraser_cut_off();
    launcher_cut_off();
    const tb_ms_t time = sim.now;
    tb_engine_drain(sim.engine, tb_engine_conf(sim.engine)->grpc.drain_timeout);
    while (!server.has_drained)
        SIM_CHECK(disk_work() || server_tick() || server_sleep(), "a drain never ends");
    tb_engine_free(sim.engine);
    SIM_CHECK(tb_memory_used() == 0, "memory stays in the account");
    disk_check_closed();
    sim.engine = NULL;
    sim.now = time;
    sim.is_dead = false;
}

bool server_has_drained(void) {
    return server.has_drained;
}

bool server_crash(void) {
    if (!sim_fault(25))
        return false;
    sim_trace("the server crashes");
    sim.tallies[SIM_CRASHES]++;
    server_stop();
    server_start();
    return true;
}

bool server_tick(void) {
    if (server.wake > sim.now)
        return false;
    sim_trace("tick");
    server.wake = SIM_NEVER;
    tb_engine_tick(sim.engine);
    return true;
}

bool server_sleep(void) {
    if (server.wake == SIM_NEVER || server.wake <= sim.now)
        return false;
    sim.now = server.wake;
    return true;
}

bool server_wait(void) {
    if (sim_fault(4))
        return server_sleep();
    sim.now += (tb_ms_t)sim_below(sim_fault(2) ? 60 * TB_SECOND : 300);
    return true;
}

void server_check_empty(void) {
    const tb_engine_stats_t stats = tb_engine_stats(sim.engine);
    SIM_CHECK(stats.turns.open + stats.conversations.in_memory == 0,
              "a turn or a conversation stays in memory");
    for (size_t i = 0; i < sim.conf->model_count; i++) {
        const tb_model_stats_t model = tb_engine_model_stats(sim.engine, &sim.conf->models[i]);
        SIM_CHECK(model.now.waiting_turns + model.now.running_turns + model.now.jobs_retiring == 0,
                  "model %s keeps a turn or an old Job", sim.conf->models[i].name);
    }
    for (size_t i = 0; i < sim.conf->channel_count; i++) {
        const tb_channel_stats_t channel =
            tb_channels_stats(tb_engine_channels(sim.engine), tb_conf_channels(sim.conf)[i].name);
        SIM_CHECK(channel.waiting_messages + channel.unsent_replies == 0,
                  "a channel keeps a message or a reply");
    }
    spending_check_settled();
    disk_check_closed();
}
