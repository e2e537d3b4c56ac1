#include "turn/admission.h"

#include "conf/launcher_traits.h"
#include "core/memory_account.h"
#include "history/layout.h"
#include "policy/rate.h"

#include <inttypes.h>
#include <stdlib.h>

#define ROOM_RETRY_AFTER (2 * TB_SECOND) /* Nothing tells when an open turn will end. */

typedef struct {
    char client[TB_CLIENT_NAME_SIZE];
    tb_rate_t rate;
} client_rate_t;

struct tb_admission {
    const tb_host_t *host;
    const tb_scheduler_t *scheduler;
    const tb_pauses_t *pauses;
    size_t open_turns;
    tb_shares_t clients;     /* Their open turns. */
    tb_shares_t provisional; /* Those of them that wait for a place. */
    tb_map_t rates;          /* Of the clients that have had a requests_per_minute. */
    bool is_closed;
};

tb_admission_t *tb_admission_new(const tb_host_t *host, const tb_scheduler_t *scheduler,
                                 const tb_pauses_t *pauses) {
    tb_admission_t *admission = tb_alloc(sizeof *admission);
    *admission = (tb_admission_t){.host = host, .scheduler = scheduler, .pauses = pauses};
    return admission;
}

void tb_admission_free(tb_admission_t *admission) {
    for (client_rate_t *each; (each = tb_map_any(&admission->rates)); free(each)) {
        tb_map_remove(&admission->rates, each);
        tb_rate_clear(&each->rate);
    }
    free(admission);
}

const tb_model_t *tb_choose_model(const tb_conf_t *conf, tb_str_t client_name, tb_str_t name,
                                  tb_err_t *err) {
    const tb_client_conf_t *client = tb_conf_client(conf, client_name);
    const tb_model_t *model = name.len > 0 ? tb_conf_usable_model(conf, client, name)
                                           : tb_conf_default_model(conf, client);
    if (model)
        return model;
    const tb_model_t *first = tb_conf_next_usable_model(conf, client, NULL);
    if (!first && client && client->models.is_set) {
        tb_err_set(err, "this client may use no model; have the operator add one to its models");
        return NULL;
    }
    if (!first) {
        tb_err_set(err, "no model is configured; %s", tb_launcher_traits(conf)->add_model_remedy);
        return NULL;
    }
    if (name.len == 0)
        name = tb_str(conf->default_model);
    tb_err_set(err, "no model is named \"%.*s\"; name one of", TB_FMT(name));
    TB_USABLE_MODELS_EACH (each, conf, client)
        tb_err_set(err, "%s%s %s", err->text, each == first ? ":" : ",", each->name);
    return NULL;
}

static bool is_zero(tb_limit_t limit) {
    return limit.is_set && limit.value == 0;
}

static tb_status_t over_rate(uint64_t limit, tb_ms_t wait, tb_ms_t *retry_after, tb_err_t *err) {
    *retry_after = wait;
    tb_err_set(err,
               "this client is at its limit of %" PRIu64 " requests a minute; try again in %" PRId64
               " s, or have the operator raise its requests_per_minute",
               limit, (wait + TB_SECOND - 1) / TB_SECOND);
    return TB_STATUS_OVER_RATE;
}

static tb_status_t over_concurrency(uint64_t limit, tb_ms_t *retry_after, tb_err_t *err) {
    *retry_after = ROOM_RETRY_AFTER;
    tb_err_set(err,
               "this client is at its limit of %" PRIu64
               " open turns; wait for one to end, or have the operator raise its concurrency",
               limit);
    return TB_STATUS_OVER_CONCURRENCY;
}

tb_status_t tb_admission_explain(const tb_place_request_t *request,
                                 const tb_place_decision_t *decision, tb_ms_t *retry_after,
                                 tb_err_t *err) {
    if (decision->outcome == TB_PLACE_OVER_RATE)
        return over_rate(request->per_minute, decision->wait, retry_after, err);
    return over_concurrency(request->concurrency, retry_after, err);
}

static tb_status_t check_own_limits(const tb_admission_t *admission, const tb_client_conf_t *client,
                                    tb_ms_t *retry_after, tb_err_t *err) {
    if (is_zero(client->requests_per_minute) || is_zero(client->concurrency)) {
        tb_err_set(err, "this client's %s is 0; have the operator raise it",
                   is_zero(client->concurrency) ? "concurrency" : "requests_per_minute");
        return TB_STATUS_DENIED;
    }
    const client_rate_t *recent =
        client->requests_per_minute.is_set ? tb_map_get(&admission->rates, client->name) : NULL;
    const tb_ms_t wait = recent ? tb_rate_wait(&recent->rate, tb_host_now(admission->host),
                                               client->requests_per_minute.value)
                                : 0;
    if (wait > 0)
        return over_rate(client->requests_per_minute.value, wait, retry_after, err);
    const tb_str_t name = tb_str(client->name);
    const size_t open = tb_admission_open_turns_of(admission, name) -
                        tb_shares_held_by(&admission->provisional, name);
    if (client->concurrency.is_set && open >= client->concurrency.value)
        return over_concurrency(client->concurrency.value, retry_after, err);
    return TB_STATUS_ACCEPTED;
}

static bool has_free_place(const tb_admission_t *admission, tb_str_t client, tb_err_t *err) {
    const tb_conf_t *conf = tb_host_conf(admission->host);
    if (admission->open_turns >= conf->turns.max_open)
        return tb_fail(err, "%zu turns are open, which is the limit; wait, or raise turns.max_open",
                       admission->open_turns);
    if (conf->has_clients && !tb_shares_allow_one(&admission->clients, client,
                                                  admission->open_turns, conf->turns.max_open))
        return tb_fail(err,
                       "this client has %zu turns open, which is its share of the limit; wait, or "
                       "raise turns.max_open",
                       tb_admission_open_turns_of(admission, client));
    return true;
}

static bool has_room(const tb_conf_t *conf, const tb_applicant_t *applicant, tb_str_t client,
                     tb_ms_t *retry_after, tb_err_t *err) {
    if (applicant->turns_ahead > conf->turns.max_queued)
        return tb_fail(err, TB_QUEUE_FULL_FORMAT,
                       tb_conversation_id_name(tb_str(applicant->conversation_name)).ptr,
                       applicant->turns_ahead - 1);
    if (conf->max_stored_mib > 0 && applicant->json_size > conf->max_stored_mib * TB_MIB)
        return tb_fail(
            err,
            "the request takes %zu MiB as JSON, but the memory limit allows %u MiB; send "
            "less, or raise that limit and max_memory_mib",
            (applicant->json_size + TB_MIB - 1) / TB_MIB, conf->max_stored_mib);
    if (tb_memory_make_room(client, applicant->bytes))
        return true;
    if (applicant->bytes > tb_memory_limit())
        return tb_fail(err,
                       "the request needs more than the %zu MiB of memory that the server has for "
                       "all requests; send less, or raise max_memory_mib",
                       tb_memory_limit() / TB_MIB);
    *retry_after = ROOM_RETRY_AFTER;
    return tb_fail(err,
                   "the open turns and their conversations would hold more than %sthe limit of "
                   "%zu MiB; wait for some, or raise max_memory_mib",
                   conf->has_clients ? "this client's share of " : "", tb_memory_limit() / TB_MIB);
}

tb_status_t tb_admission_check(const tb_admission_t *admission, const tb_applicant_t *applicant,
                               tb_ms_t *retry_after, tb_err_t *err) {
    if (admission->is_closed) {
        tb_err_set(err, "the controller is stopping; try again once it is back");
        return TB_STATUS_UNAVAILABLE;
    }
    if (applicant->is_from_operator)
        return TB_STATUS_ACCEPTED;
    if (tb_scheduler_awaits_adoption(admission->scheduler)) {
        tb_err_set(err, TB_STARTING_TEXT);
        return TB_STATUS_UNAVAILABLE;
    }
    const tb_conf_t *conf = tb_host_conf(admission->host);
    const tb_str_t client = tb_conversation_id_client(tb_str(applicant->conversation_name));
    const char *obstacle = tb_pauses_obstacle(admission->pauses, client);
    if (obstacle) {
        tb_err_set(err, "%s", obstacle);
        return TB_STATUS_PAUSED;
    }
    if (applicant->model.len > 0 && !tb_choose_model(conf, client, applicant->model, err))
        return TB_STATUS_UNKNOWN;
    const tb_status_t status =
        check_own_limits(admission, tb_conf_client(conf, client), retry_after, err);
    if (status != TB_STATUS_ACCEPTED)
        return status;
    if (!has_free_place(admission, client, err)) {
        *retry_after = ROOM_RETRY_AFTER;
        return TB_STATUS_OVER_LIMIT;
    }
    return has_room(conf, applicant, client, retry_after, err) ? TB_STATUS_ACCEPTED
                                                               : TB_STATUS_OVER_LIMIT;
}

static void count_request(tb_admission_t *admission, const tb_client_conf_t *client) {
    if (!client || !client->requests_per_minute.is_set)
        return;
    client_rate_t *recent = tb_map_get(&admission->rates, client->name);
    if (!recent) {
        recent = tb_alloc(sizeof *recent);
        memcpy(recent->client, client->name, sizeof recent->client);
        tb_map_add(&admission->rates, recent);
    }
    tb_rate_count(&recent->rate, tb_host_now(admission->host));
}

void tb_admission_enter(tb_admission_t *admission, tb_holding_t *place, tb_str_t client,
                        bool is_agents) {
    const tb_conf_t *conf = tb_host_conf(admission->host);
    admission->open_turns++;
    if (!conf->has_clients || !is_agents)
        return;
    tb_holding_set(place, &admission->clients, client, 1);
    if (!tb_conf_has_database(conf))
        count_request(admission, tb_conf_client(conf, client));
}

bool tb_admission_needs_place(const tb_admission_t *admission, tb_str_t name,
                              tb_place_request_t *request) {
    const tb_conf_t *conf = tb_host_conf(admission->host);
    const tb_client_conf_t *client = tb_conf_has_database(conf) ? tb_conf_client(conf, name) : NULL;
    if (!client || !(client->requests_per_minute.is_set || client->concurrency.is_set))
        return false;
    *request = (tb_place_request_t){.per_minute = client->requests_per_minute.value,
                                    .concurrency = client->concurrency.value};
    memcpy(request->client, client->name, sizeof request->client);
    return true;
}

void tb_admission_set_provisional(tb_admission_t *admission, tb_holding_t *holding,
                                  tb_str_t client) {
    tb_holding_set(holding, &admission->provisional, client, 1);
}

void tb_admission_leave(tb_admission_t *admission, tb_holding_t *place) {
    admission->open_turns--;
    tb_holding_drop(place);
}

size_t tb_admission_open_turns_of(const tb_admission_t *admission, tb_str_t client) {
    return tb_shares_held_by(&admission->clients, client);
}

size_t tb_admission_open_turns(const tb_admission_t *admission) {
    return admission->open_turns;
}

void tb_admission_close(tb_admission_t *admission) {
    admission->is_closed = true;
}

bool tb_admission_is_closed(const tb_admission_t *admission) {
    return admission->is_closed;
}
