/* Estimates tokens without a tokenizer. A prompt's weight is about its bytes of text, and the
 * counts that providers report say how many tokens that makes. */
#pragma once

#include "history/record.h"

/* Either may be NULL. */
typedef struct {
    const tb_record_t *system, *tools;
} tb_prompt_records_t;

/* A prompt whose tokens are known. Zero until there has been one. */
typedef struct {
    size_t weight;
    uint64_t tokens;
} tb_scale_t;

size_t tb_weigh_message(const tb_message_t *msg);
size_t tb_weigh_setup(tb_prompt_records_t setup);
uint64_t tb_scale_tokens(tb_scale_t scale, size_t weight);
