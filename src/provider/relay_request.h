/* Makes the provider's request for a relayed turn. The URL comes from cloud.h, and only the
 * protocol's own headers pass. In the body a few values are replaced: the model, the model's
 * `extra`, the token limit, `store`, and the option that asks for usage. */
#pragma once

#include "provider/provider.h"

#define TB_PASSED_MODEL_MAX 255

typedef struct {
    bool is_model_passed;   /* The target's model is the agent's choice, and must be checked. */
    bool omits_added_field; /* The server has refused `added_field`. */
} tb_relay_options_t;

typedef struct {
    tb_post_t post;   /* The caller frees its body. */
    tb_str_t changes; /* A JSON array of short strings, for the log. */
    bool hides_usage; /* We ask for a usage chunk that the agent does not expect. */
    /* A field that we added and can do without, should the server refuse it. Else NULL. */
    const char *added_field;
} tb_relay_post_t;

/* The results are in `pool`, and keep nothing of `assignment`, which must have `relay`. */
bool tb_relay_request_make(tb_pool_t *pool, const tb_target_t *target,
                           const tb_assignment_t *assignment, tb_relay_options_t options,
                           tb_relay_post_t *made, tb_turn_error_t *error);
/* For a model's name that an agent has chosen. */
bool tb_relay_check_passed_model(tb_str_t name, tb_err_t *err);
/* Whether the body of an error speaks of that added field. */
bool tb_relay_error_names(tb_str_t body, const char *added_field);
