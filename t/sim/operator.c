/* The operator: the configuration, reloads, resets and drains. */
#include "parties.h"

#include <stdio.h>
#include <stdlib.h>

const char *const sim_models[SIM_MODELS] = {"alpha", "beta", "gamma"};
const char *const sim_channels[SIM_CHANNELS] = {"discord", "slack"};

static struct {
    tb_conf_t *settings; /* With no catalog. */
    tb_model_t models[SIM_MODELS];
    tb_channel_t channels[SIM_CHANNELS];
    bool lacks_model[SIM_MODELS], lacks_channel[SIM_CHANNELS];
    tb_agent_t reset;
    const history_t *resetting;
    uint64_t last_reset;
} state;

static void draw_launch(tb_launch_t *launch) {
    snprintf(launch->revision, sizeof launch->revision, "r%u", sim_serial());
    if (state.settings->launcher == TB_LAUNCHER_KUBERNETES)
        tb_str_copy(launch->secret_name, sizeof launch->secret_name, TB_STR("secret"));
    if (state.settings->launcher == TB_LAUNCHER_KUBERNETES && sim_fault(10))
        tb_str_copy(launch->error, sizeof launch->error, TB_STR("it has no image"));
    if (state.settings->launcher == TB_LAUNCHER_EXTERNAL && (!launch->job_id[0] || sim_chance(50)))
        snprintf(launch->job_id, sizeof launch->job_id, "external%u", sim_serial());
}

static void draw_model(size_t index) {
    tb_model_t *model = &state.models[index];
    tb_str_copy(model->name, sizeof model->name, tb_str(sim_models[index]));
    snprintf(model->model, sizeof model->model, "version%u", sim_serial());
    model->concurrency = 1 + (uint32_t)sim_below(4);
    model->context_tokens = sim_chance(30) ? 100 + sim_below(400) : 0;
    model->daily_tokens = sim_fault(10) ? 5000 : 0;
    model->prices = spending_prices();
    model->stall_timeout = 20 * TB_SECOND;
    model->fallbacks = (tb_globs_t){0};
    for (size_t i = 1; i < SIM_MODELS; i++)
        if (sim_chance(30))
            tb_globs_add(&model->fallbacks, tb_str(sim_models[(index + i) % SIM_MODELS]),
                         &(tb_err_t){0});
    draw_launch(&model->launch);
}

static void draw_channel(size_t index) {
    tb_channel_t *channel = &state.channels[index];
    tb_str_copy(channel->name, sizeof channel->name, tb_str(sim_channels[index]));
    channel->type = index ? TB_SLACK : TB_DISCORD;
    if (!channel->client[0] || sim_chance(40))
        tb_str_copy(channel->client, sizeof channel->client,
                    tb_str(sim_clients[sim_below(sim.client_count)]));
    channel->allow_from = (tb_allow_list_t){true, 1, {"friend"}};
    tb_str_copy(channel->target_model, sizeof channel->target_model,
                tb_str(sim_fault(20) ? "" : sim_models[sim_below(SIM_MODELS)]));
    draw_launch(&channel->launch);
}

/* The old one is freed at once, as the master's is, so that a pointer into it shows. */
static void publish(void) {
    tb_buf_t catalog = {0};
    size_t models = 0;
    for (size_t i = 0; i < SIM_MODELS; i++) {
        if (!state.lacks_model[i])
            tb_buf_add(&catalog, TB_BYTES_OF(state.models[i]));
        models += !state.lacks_model[i];
    }
    for (size_t i = 0; i < SIM_CHANNELS; i++)
        if (!state.lacks_channel[i])
            tb_buf_add(&catalog, TB_BYTES_OF(state.channels[i]));
    tb_conf_t *old = sim.conf;
    sim.conf = clients_add_to(tb_conf_with_catalog(state.settings, tb_buf_str(&catalog), models));
    tb_buf_free(&catalog);
    if (sim.engine)
        tb_engine_configure(sim.engine, sim.conf);
    free(old);
    launcher_notify();
}

void operator_install(void) {
    tb_conf_t *settings = state.settings = TB_NEW(sim.pool, tb_conf_t, 1);
    settings->launcher = (tb_launcher_kind_t)sim_below(TB_LAUNCHER_KUBERNETES + 1);
    settings->grpc.drain_timeout = (sim_chance(50) ? 1 : 20) * TB_SECOND;
    settings->history.idle_timeout = (sim_chance(50) ? 1 : 300) * TB_SECOND;
    settings->turns.start_timeout = 30 * TB_SECOND;
    settings->turns.claim_timeout = 5 * TB_SECOND;
    settings->turns.skip_time = 30 * TB_SECOND;
    settings->turns.timeout = (sim_chance(30) ? 40 : 600) * TB_SECOND;
    settings->turns.max_queued = sim_chance(30) ? 1 : 64;
    settings->max_memory_mib = 2048;
    tb_str_copy(settings->tracing.otlp_url, TB_PATH_SIZE, TB_STR("http://collector.test"));
    settings->turns.max_open = sim_chance(20) ? 4 : 4096;
    settings->inbox.timeout = (sim_chance(50) ? 10 : 600) * TB_SECOND;
    sim_trace("the launcher is of kind %d", (int)settings->launcher);
    clients_install();
    for (size_t i = 0; i < SIM_MODELS; i++)
        draw_model(i);
    for (size_t i = 0; i < SIM_CHANNELS; i++)
        draw_channel(i);
    publish();
}

void operator_repair(void) {
    clients_repair();
    for (size_t i = 0; i < SIM_MODELS; i++) {
        state.lacks_model[i] = false;
        state.models[i].daily_tokens = 0;
        state.models[i].launch.error[0] = '\0';
    }
    for (size_t i = 0; i < SIM_CHANNELS; i++) {
        state.lacks_channel[i] = false;
        state.channels[i].launch.error[0] = '\0';
        if (!state.channels[i].target_model[0])
            draw_channel(i);
    }
    publish();
}

bool operator_reload(void) {
    const bool removes = sim_fault(25), is_model = sim_chance(60);
    const size_t index = sim_below(is_model ? SIM_MODELS : SIM_CHANNELS);
    sim_trace("a reload %s %s", removes ? "removes" : "sets",
              (is_model ? sim_models : sim_channels)[index]);
    sim.tallies[SIM_RELOADS]++;
    (is_model ? state.lacks_model : state.lacks_channel)[index] = removes;
    (is_model ? &state.models[index].launch : &state.channels[index].launch)->error[0] = '\0';
    (is_model ? draw_model : draw_channel)(index);
    clients_reload();
    publish();
    return true;
}

static void reset_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    (void)agent, (void)status;
    sim_trace("  the reset is refused: %s", cause);
    SIM_CHECK(state.resetting, "a reset has two endings");
    state.resetting = NULL;
}

static void reset_ended(tb_agent_t *agent, const tb_event_t *event) {
    (void)agent;
    SIM_CHECK(state.resetting, "a reset has two endings");
    SIM_CHECK(event->type == TB_EVENT_ERROR || state.resetting->reset_turn > state.last_reset,
              "a reset is confirmed before it is synced");
    state.resetting = NULL;
}

bool operator_reset(void) {
    if (state.resetting || !sim_chance(30))
        return false;
    const history_t *history = history_at(sim_below(SIM_CONVERSATIONS + 2));
    if (!history)
        return false;
    sim_trace("the operator resets %s", history->name);
    state.resetting = history;
    state.last_reset = history->reset_turn;
    state.reset = (tb_agent_t){.refuse = reset_refused, .event = reset_ended};
    tb_turn_open_reset(tb_engine_turns(sim.engine), tb_str(history->name), &state.reset);
    return true;
}

bool operator_drain(void) {
    if (!sim_chance(10))
        return false;
    sim_trace("the operator drains");
    chats_stopped_cleanly(NULL);
    tb_engine_drain(sim.engine, tb_engine_conf(sim.engine)->grpc.drain_timeout);
    return true;
}

void operator_cut_off(void) {
    tb_turn_hang_up(&state.reset);
    state.resetting = NULL;
}
