/* Chooses the model for a turn's next attempt. A turn goes to the model that it names, and then to
 * each of that model's `fallbacks`, for as long as they are down. Their own fallbacks do not count.
 *
 * A model that has failed a client three times in a row is skipped for turns.skip_time, so that
 * turns do not wait for it in vain. Then one turn tries it again. A model is skipped only for one
 * that is not, and only by that client, since a client's own requests can bring on a 429 or a 500.
 */
#pragma once

#include "history/message.h"
#include "host/host.h"

#define TB_FAILURES_BEFORE_SKIP 3

/* Which models have been failing for which clients. */
typedef struct tb_model_health tb_model_health_t;

tb_model_health_t *tb_model_health_new(tb_host_t *host);
void tb_model_health_free(tb_model_health_t *health);

/* One turn's way through its models. */
typedef struct {
    const char *named_model;  /* Borrowed. */
    char model[TB_NAME_SIZE]; /* Of the present attempt. */
    tb_str_t client;          /* Borrowed. The turn goes only to models that this client may use. */
    size_t position;          /* 0 for the named model, and then in its list, from 1. */
} tb_fallbacks_t;

tb_fallbacks_t tb_fallbacks_start(const char *named_model, tb_str_t client);
bool tb_fallbacks_remain(const tb_fallbacks_t *fallbacks, const tb_conf_t *conf);
/* How the present attempt ended. `error` is NULL for an answer. */
void tb_fallbacks_note_ending(const tb_fallbacks_t *fallbacks, tb_model_health_t *health,
                              const tb_turn_error_t *error);
/* To be asked before each attempt, since a "no" may use up a failing model's one try. */
bool tb_fallbacks_should_skip(const tb_fallbacks_t *fallbacks, tb_model_health_t *health);
/* Whether another model might answer, after the present one has failed in this way. */
bool tb_fallbacks_may_help(const tb_fallbacks_t *fallbacks, const tb_turn_error_t *error);
/* Whether the present model is a fallback whose settings, budget or Job rule the turn out. */
bool tb_fallbacks_cannot_serve(const tb_fallbacks_t *fallbacks, const tb_turn_error_t *error);
/* Returns false, and changes nothing, if no model remains. */
bool tb_fallbacks_advance(tb_fallbacks_t *fallbacks, const tb_conf_t *conf);
