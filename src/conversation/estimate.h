/* Estimates tokens without a tokenizer.
 *
 * The estimated size of a message is about its bytes of text, with a fixed amount for each image,
 * each page of a PDF and the chat template. Each answer reports how many tokens its request had.
 * That count and the request's estimated size make a token ratio, by which later sizes are turned
 * into tokens. */
#pragma once

#include "history/record.h"
#include "history/turn.h"

/* The prompt: what a request holds besides its messages. Either record may be NULL. */
typedef struct {
    const tb_record_t *system, *tools;
} tb_prompt_records_t;

/* Holds the new records, and frees the old. */
static inline void tb_prompt_set(tb_prompt_records_t *to, tb_prompt_records_t from) {
    tb_record_replace(&to->system, from.system);
    tb_record_replace(&to->tools, from.tools);
}

static inline bool tb_prompt_is_same(tb_prompt_records_t a, tb_prompt_records_t b) {
    return a.system == b.system && a.tools == b.tools;
}

/* A request of this estimated size had this many tokens. Zero until a provider has reported any. */
typedef struct {
    size_t size;
    uint64_t tokens;
} tb_token_ratio_t;

size_t tb_estimate_message_size(const tb_message_t *msg);
size_t tb_estimate_prompt_size(tb_prompt_records_t prompt);
uint64_t tb_estimate_tokens(tb_token_ratio_t ratio, size_t size);
size_t tb_estimate_request_size(const tb_assignment_t *assignment);
/* The input tokens of a whole request, at the default ratio. */
uint64_t tb_estimate_request_tokens(const tb_assignment_t *assignment);
