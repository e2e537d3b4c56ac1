/* Finds a model's thinking, which Messages, Chat and Gemini keep inside a message. */
#pragma once

#include "json/reader.h"

typedef struct {
    tb_str_t *items; /* The caller frees the list. The texts are in the tree, and none is blank. */
    size_t count, capacity;
} tb_thoughts_t;

/* `holder` is a message of a request, the `provider_state` of an answer, or NULL. */
tb_thoughts_t tb_thoughts_of(const tb_json_t *holder);
/* What a person can read of an answer's thinking, in `pool`. It is taken from the answer's provider
 * state, or else from its `output`, an array of the items of Responses. Either may be NULL. */
tb_str_t tb_readable_reasoning(tb_pool_t *pool, const tb_json_t *state, const tb_json_t *output);
