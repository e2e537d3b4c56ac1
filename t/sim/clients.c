/* The clients, their limits and pauses, and the checks that keep them apart. The first may have a
 * budget, and the last may not use one of the models. */
#include "parties.h"

#include <stdlib.h>

#define RESTRICTED (SIM_CLIENTS - 1)

const char *const sim_clients[SIM_CLIENTS] = {TB_DEFAULT_CLIENT, "red", "blue"};

static struct {
    tb_client_conf_t clients[SIM_CLIENTS];
    bool is_removed[SIM_CLIENTS];
    bool is_paused[SIM_CLIENTS]; /* By the command, so it outlasts the server. */
    const char *forbidden_model; /* NULL if there is none. */
} state;

void clients_install(void) {
    sim.client_count = sim_chance(50) ? SIM_CLIENTS : 1;
    state.forbidden_model = sim_models[sim_below(SIM_MODELS)];
    sim_trace("there are %zu clients", sim.client_count);
    for (size_t i = 0; i < SIM_CLIENTS; i++)
        tb_str_copy(state.clients[i].name, TB_CLIENT_NAME_SIZE, tb_str(sim_clients[i]));
    state.clients[0].monthly_usd = spending_install();
    tb_glob_limit_t *models = &state.clients[RESTRICTED].models;
    models->is_set = true;
    for (size_t i = 0; i < SIM_MODELS; i++)
        if (sim_models[i] != state.forbidden_model)
            tb_globs_add(&models->globs, tb_str(sim_models[i]), &(tb_err_t){0});
}

void clients_repair(void) {
    memset(state.is_removed, 0, sizeof state.is_removed);
    for (size_t i = 0; i < SIM_CLIENTS; i++) {
        tb_client_conf_t *client = &state.clients[i];
        client->paused = client->concurrency.is_set = client->requests_per_minute.is_set = false;
        state.is_paused[i] = false;
    }
    if (sim.engine)
        clients_restore_pauses();
    state.clients[RESTRICTED].models.is_set = false;
    state.forbidden_model = NULL;
    state.clients[0].monthly_usd.is_set = false;
    spending_lift_budget();
}

void clients_reload(void) {
    if (sim.client_count == 1)
        return;
    const size_t index = sim_below(SIM_CLIENTS);
    state.is_removed[index] = sim_fault(10);
    sim_trace("a reload %s client %s", state.is_removed[index] ? "removes" : "keeps",
              sim_clients[index]);
    tb_client_conf_t *client = &state.clients[index];
    client->paused = sim_fault(10);
    client->concurrency = (tb_limit_t){sim_fault(25), 1 + sim_below(3)};
    client->requests_per_minute = (tb_limit_t){sim_fault(25), 1 + sim_below(8)};
}

bool clients_pause(void) {
    if (sim.client_count == 1)
        return false;
    const size_t index = sim_below(SIM_CLIENTS);
    state.is_paused[index] = sim_fault(30);
    sim_trace("the operator %s client %s", state.is_paused[index] ? "pauses" : "resumes",
              sim_clients[index]);
    tb_engine_pause_client(sim.engine, tb_str(sim_clients[index]), state.is_paused[index]);
    return true;
}

void clients_restore_pauses(void) {
    for (size_t i = 0; i < SIM_CLIENTS; i++)
        tb_engine_pause_client(sim.engine, tb_str(sim_clients[i]), state.is_paused[i]);
}

static bool may_work(tb_str_t name) {
    const tb_client_conf_t *client = tb_conf_client(sim.conf, name);
    for (size_t i = 0; i < SIM_CLIENTS; i++)
        if (state.is_paused[i] && tb_str_is(name, sim_clients[i]))
            return false;
    return client && !client->paused;
}

void clients_check_assignment(tb_str_t conversation) {
    SIM_CHECK(may_work(tb_conversation_id_client(conversation)),
              "a Job gets a turn of %.*s, whose client may not work", TB_FMT(conversation));
}

tb_conf_t *clients_add_to(tb_conf_t *conf) {
    if (sim.client_count == 1)
        return conf;
    tb_client_conf_t listed[SIM_CLIENTS];
    size_t count = 0;
    for (size_t i = 0; i < SIM_CLIENTS; i++)
        if (!state.is_removed[i])
            listed[count++] = state.clients[i];
    tb_conf_t *whole = tb_conf_with_clients(conf, listed, count);
    free(conf);
    return whole;
}

const char *clients_conversation(size_t client, const char *name) {
    return client == 0 || sim.client_count == 1 ? name
                                                : SIM_TEXT("%s/%s", sim_clients[client], name).ptr;
}

void clients_check_record(const char *log_name, const tb_record_t *record) {
    const tb_str_t client = tb_conversation_id_client(tb_str(log_name));
    const bool is_start = record->type == TB_RECORD_TURN || record->type == TB_RECORD_REQUEST;
    SIM_CHECK(!is_start || tb_str_eq(record->start.client, client),
              "log %s gets another client's turn", log_name);
    if (!state.forbidden_model || !tb_str_is(client, sim_clients[RESTRICTED]))
        return;
    SIM_CHECK(!is_start || !tb_str_is(record->start.model, state.forbidden_model),
              "a turn in %s has a model that its client may not use", log_name);
    SIM_CHECK(record->type != TB_RECORD_FALLBACK ||
                  !tb_str_is(record->ending.next_model, state.forbidden_model),
              "a turn in %s falls back to a model that its client may not use", log_name);
}

void clients_check_delivery(const tb_subscriber_t *subscriber, const tb_inbox_message_t *message,
                            const char *channel) {
    SIM_CHECK(may_work(tb_inbox_message_client(message)),
              "a message is delivered to client %s, which may not work", subscriber->client);
    const tb_channel_t *source = tb_conf_channel(sim.conf, tb_str(channel));
    SIM_CHECK(!source || strcmp(source->client, subscriber->client) == 0,
              "a message of %s is delivered to client %s", channel, subscriber->client);
    SIM_CHECK(tb_str_is(tb_conversation_id_client(tb_str(tb_inbox_message_conversation(message))),
                        subscriber->client),
              "a message is delivered in another client's conversation");
}
