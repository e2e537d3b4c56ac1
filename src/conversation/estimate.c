#include "conversation/estimate.h"

#include "core/utf8.h"
#include "history/pdf.h"

#define BYTES_IN_A_TOKEN 3.0 /* Until a provider has reported a count. */
#define TEMPLATE_SIZE 12     /* What a chat template adds to a message, a call or a tool. */
#define IMAGE_SIZE 4800      /* Providers scale an image down to about 1,600 tokens. */
#define PDF_PAGE_SIZE 6000   /* A page is sent as its text and an image: about 2,000 tokens. */
/* A short request is mostly template, so its count says little about longer ones. The known ratio
 * is therefore blended with this much text at the default ratio. */
#define BLENDED_SIZE 300.0

size_t tb_estimate_message_size(const tb_message_t *msg) {
    size_t size = tb_message_size(msg) + TEMPLATE_SIZE * (1 + msg->call_count);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        if (block->type == TB_IMAGE)
            size = size - block->data.len + IMAGE_SIZE;
        else if (block->type == TB_PDF)
            size = size - block->data.len + PDF_PAGE_SIZE * tb_pdf_estimate_pages(block->data);
        else if (tb_utf8_blank(block->data))
            size -= block->data.len; /* Blank text is not sent. */
    }
    return size;
}

static size_t tools_size(const tb_tool_t *tools, size_t count) {
    size_t size = 0;
    for (size_t i = 0; i < count; i++)
        size +=
            tools[i].name.len + tools[i].description.len + tools[i].parameters.len + TEMPLATE_SIZE;
    return size;
}

size_t tb_estimate_prompt_size(tb_prompt_records_t prompt) {
    return (prompt.system ? prompt.system->system.len : 0) +
           (prompt.tools ? tools_size(prompt.tools->tools.items, prompt.tools->tools.count) : 0);
}

uint64_t tb_estimate_tokens(tb_token_ratio_t ratio, size_t size) {
    const double known_tokens = (double)ratio.tokens, known_size = (double)ratio.size;
    if (size < ratio.size)
        return (uint64_t)(known_tokens * (double)size / known_size);
    const double tokens_per_byte =
        (known_tokens + BLENDED_SIZE / BYTES_IN_A_TOKEN) / (known_size + BLENDED_SIZE);
    /* No tokenizer makes more than one token of a byte. */
    return ratio.tokens +
           (uint64_t)(((double)size - known_size) * (tokens_per_byte < 1 ? tokens_per_byte : 1));
}

size_t tb_estimate_request_size(const tb_assignment_t *assignment) {
    size_t size = assignment->system.len + assignment->options.schema.len +
                  tools_size(assignment->tools, assignment->tool_count);
    for (size_t i = 0; i < assignment->message_count; i++)
        size += tb_estimate_message_size(&assignment->messages[i]);
    return size;
}

uint64_t tb_estimate_request_tokens(const tb_assignment_t *assignment) {
    return tb_estimate_tokens((tb_token_ratio_t){0}, tb_estimate_request_size(assignment));
}
