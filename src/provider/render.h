/* What the providers' requests have in common. Each result depends on its own input alone, so that
 * a conversation's requests start alike, and caches and signatures hold. */
#pragma once

#include "history/tool_name.h"
#include "provider/provider.h"

/* Stands for a tool's empty result, where one is refused. */
#define TB_NO_OUTPUT "(no output)"
/* Stands for an image in an assistant's message, where no provider takes one. */
#define TB_ASSISTANT_IMAGE "[An image was left out.]"
/* Where a result has no room for an image: what stands for it there, and what comes before it. */
#define TB_IMAGE_FOLLOWS "[An image, which the next message holds.]"
#define TB_TOOL_IMAGE "[An image that a tool returned:]"
/* What Gemini takes in place of the signature of a call that it did not make. */
#define TB_NO_SIGNATURE "skip_thought_signature_validator"

/* Writes a quoted string: the id if it is legal, else one that is made from it. */
void tb_render_id(tb_buf_t *out, tb_str_t id, bool is_legal);

/* Writes the members "name", "description" and `schema_key`, and has the builder map the name back.
 * The schema gets a plain object as its root, since providers take no other. */
void tb_render_tool(tb_translation_t *tr, tb_buf_t *out, const tb_tool_t *tool,
                    tb_name_rules_t rules, const char *schema_key);

typedef struct {
    size_t bytes;
    uint32_t side; /* In pixels. */
    bool no_gif;
} tb_image_limits_t;

/* Returns the image's media type, or NULL if it is past the limits. */
const char *tb_render_image_type(const tb_block_t *image, tb_image_limits_t limits);
/* A line that tells the model why it does not see the image. */
tb_str_t tb_render_image_note(tb_pool_t *pool, const tb_block_t *image, tb_image_limits_t limits);
/* Writes {"type":"text","text":...}, after a comma if one is needed. */
void tb_render_text(tb_buf_t *out, tb_str_t text);
/* The message's text blocks, a line each, and `for_image` in place of each image. Lies in `pool` or
 * in the message. */
tb_str_t tb_render_plain(tb_pool_t *pool, const tb_message_t *msg, const char *for_image);
/* Writes the members of `settings`, which come from the model's extra ones, each after a comma.
 * `except` may name one to leave out. */
void tb_render_extra(tb_buf_t *out, tb_str_t settings, const char *except);

/* How many messages from `at` on are all answers, or all not. 0 at the end. */
size_t tb_render_side(const tb_assignment_t *assignment, size_t at);

/* Writes the start of a provider state: an open object that names the provider and the model. */
void tb_render_state_tag(tb_buf_t *out, const tb_target_t *target);
/* The message's provider state if this model made it, else empty. */
tb_str_t tb_render_own_state(const tb_message_t *msg, const tb_target_t *target);
/* A state's item with "bytes" stands for that much of the message's text; any other for none. */
size_t tb_render_text_bytes(tb_str_t item);
size_t tb_render_all_text_bytes(tb_str_t items);
/* Removes at most `bytes` from the start of `text`, in whole characters, and returns them. */
tb_str_t tb_render_take(tb_str_t *text, size_t bytes);
