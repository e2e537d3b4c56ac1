#include "turn/fallbacks.h"

#include "core/map.h"
#include "history/relay.h"

#include <stdio.h>
#include <stdlib.h>

struct tb_model_health {
    tb_host_t *host;
    tb_map_t failing;
};

typedef struct {
    char text[TB_CLIENT_NAME_SIZE + TB_NAME_SIZE]; /* "CLIENT/MODEL" */
} health_key_t;

typedef struct {
    health_key_t key;
    unsigned failures; /* In a row. */
    tb_ms_t skipped_until;
} failing_t;

/* A spent budget is no outage: another model must not be the way round it. */
static bool is_outage(const tb_turn_error_t *error) {
    if (error->origin == TB_FROM_TIGHTBEAM)
        return error->code >= 500 && error->code != TB_UNSUPPORTED_CODE &&
               !tb_turn_error_is_log_failure(error);
    return error->code == 408 || error->code == 429 || error->code >= 500;
}

/* ---- The models' health ---- */

tb_model_health_t *tb_model_health_new(tb_host_t *host) {
    tb_model_health_t *health = tb_alloc(sizeof *health);
    health->host = host;
    return health;
}

static void forget(tb_model_health_t *health, failing_t *failing) {
    tb_map_remove(&health->failing, failing);
    free(failing);
}

void tb_model_health_free(tb_model_health_t *health) {
    for (failing_t *failing; (failing = tb_map_any(&health->failing));)
        forget(health, failing);
    free(health);
}

static void skip_for_a_while(const tb_model_health_t *health, failing_t *failing) {
    failing->skipped_until =
        tb_host_now(health->host) + tb_host_conf(health->host)->turns.skip_time;
}

static health_key_t key_of(const tb_fallbacks_t *fallbacks) {
    health_key_t key;
    snprintf(key.text, sizeof key.text, "%.*s/%s", TB_FMT(fallbacks->client), fallbacks->model);
    return key;
}

static failing_t *find_failing(const tb_model_health_t *health, const tb_fallbacks_t *fallbacks) {
    return tb_map_get(&health->failing, key_of(fallbacks).text);
}

void tb_fallbacks_note_ending(const tb_fallbacks_t *fallbacks, tb_model_health_t *health,
                              const tb_turn_error_t *error) {
    failing_t *failing = find_failing(health, fallbacks);
    /* A provider that refuses a request is up. */
    const bool is_up = !error || (error->origin == TB_FROM_PROVIDER && !is_outage(error));
    if (is_up && failing)
        forget(health, failing);
    /* A request that is too large for a rate limit says nothing about other requests. */
    if (!error || !is_outage(error) || error->kind == TB_ERROR_TOO_LONG)
        return;
    if (!failing) {
        failing = tb_alloc(sizeof *failing);
        failing->key = key_of(fallbacks);
        tb_map_add(&health->failing, failing);
    }
    if (++failing->failures >= TB_FAILURES_BEFORE_SKIP)
        skip_for_a_while(health, failing);
}

static bool is_skipped(const tb_model_health_t *health, const tb_fallbacks_t *fallbacks) {
    const failing_t *failing = find_failing(health, fallbacks);
    return failing && tb_host_now(health->host) < failing->skipped_until;
}

/* ---- A turn's models ---- */

tb_fallbacks_t tb_fallbacks_start(const char *named_model, tb_str_t client) {
    tb_fallbacks_t fallbacks = {.named_model = named_model, .client = client};
    tb_str_copy(fallbacks.model, sizeof fallbacks.model, tb_str(named_model));
    return fallbacks;
}

/* In Kubernetes the list may name a model that does not exist. */
bool tb_fallbacks_advance(tb_fallbacks_t *fallbacks, const tb_conf_t *conf) {
    const tb_model_t *named = tb_conf_model(conf, tb_str(fallbacks->named_model));
    if (!named)
        return false;
    const tb_client_conf_t *client = tb_conf_client(conf, fallbacks->client);
    size_t position = 0;
    TB_GLOBS_EACH (name, &named->fallbacks) {
        if (++position <= fallbacks->position || position > TB_FALLBACKS_MAX ||
            strcmp(name, named->name) == 0 || !tb_conf_usable_model(conf, client, tb_str(name)))
            continue;
        fallbacks->position = position;
        tb_str_copy(fallbacks->model, sizeof fallbacks->model, tb_str(name));
        return true;
    }
    return false;
}

bool tb_fallbacks_remain(const tb_fallbacks_t *fallbacks, const tb_conf_t *conf) {
    tb_fallbacks_t later = *fallbacks;
    return tb_fallbacks_advance(&later, conf);
}

bool tb_fallbacks_should_skip(const tb_fallbacks_t *fallbacks, tb_model_health_t *health) {
    failing_t *failing = find_failing(health, fallbacks);
    if (!failing || failing->failures < TB_FAILURES_BEFORE_SKIP)
        return false;
    if (!is_skipped(health, fallbacks)) {
        skip_for_a_while(health, failing); /* The other turns wait for this one's result. */
        return false;
    }
    for (tb_fallbacks_t later = *fallbacks;
         tb_fallbacks_advance(&later, tb_host_conf(health->host));)
        if (!is_skipped(health, &later))
            return true;
    return false;
}

/* The agent did not choose a fallback, so one that cannot take the turn only makes way. */
bool tb_fallbacks_may_help(const tb_fallbacks_t *fallbacks, const tb_turn_error_t *error) {
    return is_outage(error) || (fallbacks->position > 0 && (error->origin == TB_FROM_TIGHTBEAM ||
                                                            error->kind == TB_ERROR_CONFIG));
}

bool tb_fallbacks_cannot_serve(const tb_fallbacks_t *fallbacks, const tb_turn_error_t *error) {
    return fallbacks->position > 0 && error->origin == TB_FROM_TIGHTBEAM &&
           (error->kind == TB_ERROR_CONFIG || (error->kind == TB_ERROR_OTHER && !is_outage(error)));
}
