#include "conversation/estimate.h"

#include "core/utf8.h"

#define BYTES_IN_A_TOKEN 3.0 /* Until a provider has said otherwise. */
#define MESSAGE_WEIGHT 12    /* What a chat template adds. */
#define IMAGE_WEIGHT 4800    /* Providers scale an image down to about 1,600 tokens. */
/* A short prompt is mostly template, so it moves the estimate only a little. */
#define TRUSTED_WEIGHT 300.0

size_t tb_weigh_message(const tb_message_t *msg) {
    size_t weight = tb_message_size(msg) + MESSAGE_WEIGHT * (1 + msg->call_count);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (block->type == TB_IMAGE)
            weight = weight - block->data.len + IMAGE_WEIGHT;
        else if (tb_utf8_blank(block->data))
            weight -= block->data.len; /* It is not sent. */
    }
    return weight;
}

size_t tb_weigh_setup(tb_prompt_records_t setup) {
    size_t weight = setup.system ? setup.system->system.len : 0;
    for (size_t i = 0; setup.tools && i < setup.tools->tools.count; i++) {
        const tb_tool_t *tool = &setup.tools->tools.items[i];
        weight += tool->name.len + tool->description.len + tool->parameters.len + MESSAGE_WEIGHT;
    }
    return weight;
}

uint64_t tb_scale_tokens(tb_scale_t scale, size_t weight) {
    const double tokens = (double)scale.tokens, known = (double)scale.weight;
    if (weight < scale.weight)
        return (uint64_t)(tokens * (double)weight / known);
    const double rate = (tokens + TRUSTED_WEIGHT / BYTES_IN_A_TOKEN) / (known + TRUSTED_WEIGHT);
    /* No tokenizer makes more than a token of a byte. */
    return scale.tokens + (uint64_t)(((double)weight - known) * (rate < 1 ? rate : 1));
}
