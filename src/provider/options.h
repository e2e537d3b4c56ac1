/* Fits a turn's options to what the model and its protocol take. An encoder then writes whatever is
 * left. An option that cannot be sent as it is meets one of these:
 * - The operator's `extra` sets the same thing. It wins, and the option is noted.
 * - The builder does the work: for stop sequences, and for one call at a time.
 * - A hint (temperature, top_p, effort) gets the nearest value or is left out, and is noted.
 * - The turn is refused, if its answer would be wrong without the option. */
#pragma once

#include "protocol/model_traits.h"
#include "provider/provider.h"

typedef struct {
    tb_model_traits_t model;
    double temperature_max;    /* 0 if the protocol has no lower limit than ours. */
    size_t stop_sequences_max; /* 0 if the protocol has none. */
    bool lacks_one_call;       /* The protocol cannot forbid parallel calls. */
    /* The object in `extra` that may hold temperature and top_p, and the members of `extra` that
     * set the other options. Each may be NULL. */
    const tb_json_t *sampling, *stop_sequences, *tool_choice, *one_call, *format, *effort;
} tb_option_rules_t;

tb_options_t tb_options_fit(tb_translation_t *tr, const tb_assignment_t *assignment,
                            const tb_option_rules_t *rules);
/* Notes that the option `name` was left out, and why. */
void tb_options_note_left_out(tb_translation_t *tr, const char *name, const char *reason);
/* Leaves out temperature and top_p, with a note. */
void tb_options_drop_sampling(tb_translation_t *tr, tb_options_t *options, const char *reason);
void tb_options_put_sampling(tb_buf_t *out, const tb_options_t *options, const char *top_p_key);
void tb_options_put_stop_sequences(tb_buf_t *out, const tb_options_t *options, const char *key);
/* The tokens of reasoning that stand for `effort`. A quarter of `token_limit` is left for the rest
 * of the answer. */
uint32_t tb_options_budget(tb_effort_t effort, uint32_t token_limit);
