/* Collects the provider state of an answer in the Responses protocol. Its member "items" has:
 * - each reasoning item that has encrypted content, as it came;
 * - for each message, its "phase", and the length of its text as "bytes";
 * - for each call, only its "type".
 * A message or a call also has its "id" if the reasoning before it is there. OpenAI refuses either
 * of the two without the other. */
#pragma once

#include "provider/provider.h"

typedef struct tb_kept_item tb_kept_item_t;

/* Starts as {0}. */
typedef struct {
    tb_kept_item_t *first, *last;
    size_t count;
    bool is_needed; /* There is encrypted reasoning or a phase. */
} tb_responses_state_t;

/* Each takes a whole item of the answer. */
void tb_responses_keep_reasoning(tb_translation_t *tr, tb_responses_state_t *state,
                                 const tb_json_t *item);
void tb_responses_keep_message(tb_translation_t *tr, tb_responses_state_t *state,
                               const tb_json_t *item, size_t text_bytes);
void tb_responses_keep_call(tb_translation_t *tr, tb_responses_state_t *state,
                            const tb_json_t *item, const tb_partial_call_t *call);
/* After tb_builder_settle. Empty if the answer needs no state. Lives as long as the builder. */
tb_str_t tb_responses_state_text(const tb_translation_t *tr, const tb_responses_state_t *state);
