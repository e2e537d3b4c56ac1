/* What the providers' request encoders have in common. Each result depends only on its own input.
 * So the requests of one conversation begin with the same bytes, which prompt caches and signatures
 * need. */
#pragma once

#include "history/tool_name.h"
#include "provider/provider.h"
#include "provider/schema.h"

/* Is sent for a tool's empty result, where the provider refuses empty text. */
#define TB_NO_OUTPUT "(no output)"
/* Is sent for an image in an assistant's message, where no provider takes an image. */
#define TB_ASSISTANT_IMAGE "[An image was left out.]"
/* Where a tool's result cannot hold an image, the image goes into the next message. The first text
 * takes its place in the result, and the second introduces it. */
#define TB_IMAGE_FOLLOWS "[An image, which the next message holds.]"
#define TB_TOOL_IMAGE "[An image that a tool returned:]"
#define TB_PDF_FOLLOWS "[A PDF, which the next message holds.]"
#define TB_TOOL_PDF "[A PDF that a tool returned:]"

/* Notes that an option was left out or changed. The note goes into tb_completion_notes, and into
 * the answer's notice. A note that is there already is not repeated. */
TB_PRINTF(2) void tb_encode_note(tb_translation_t *tr, const char *format, ...);
/* Ends the turn with our own 400, where leaving something out would make the answer wrong. The
 * encoder may go on writing; its request is not sent. */
TB_PRINTF(2) void tb_encode_refuse(tb_translation_t *tr, const char *format, ...);
/* The request's token limit. The option may lower a limit that the operator has set, and otherwise
 * replaces the default. Neither the option nor the default passes what the model is known to take.
 */
uint32_t tb_encode_token_limit(tb_translation_t *tr, const tb_options_t *options);

/* Returns a call's id itself if it is legal, else a legal id in `pool` that is made from it. */
tb_str_t tb_encode_id(tb_pool_t *pool, tb_str_t id, bool is_legal);
/* A call's input, or {} if it has none. It has the aliases of the tools that were written so far.
 */
tb_str_t tb_encode_input(const tb_translation_t *tr, const tb_tool_call_t *call);

/* Writes the members "name", "description" and `schema_key`, and has the builder map the names of
 * the tool and its properties back. */
void tb_encode_tool(tb_translation_t *tr, tb_buf_t *out, const tb_tool_t *tool,
                    tb_name_rules_t name_rules, tb_tool_rules_t rules, const char *schema_key);

typedef struct {
    size_t bytes;
    uint32_t side; /* In pixels. */
    bool no_gif;
} tb_image_limits_t;

/* Returns the image's media type, or NULL if it is past the limits. */
const char *tb_encode_image_type(const tb_block_t *image, tb_image_limits_t limits);
/* A line that tells the model why it does not see the image. */
tb_str_t tb_encode_image_note(tb_pool_t *pool, const tb_block_t *image, tb_image_limits_t limits);
/* Adds the item {"type":"text","text":...} to an open array. */
void tb_encode_text(tb_buf_t *out, tb_str_t text);
/* The message's text blocks, a line each, `for_image` in place of each image, and TB_PDF_FOLLOWS in
 * place of each PDF. Lies in `pool` or in the message. */
tb_str_t tb_encode_plain(tb_pool_t *pool, const tb_message_t *msg, const char *for_image);
/* Adds the members of `settings`, a part of the model's `extra`, to an open object. `except` may
 * name a member to leave out. */
void tb_encode_extra(tb_buf_t *out, const tb_json_t *settings, const char *except);

/* Adds "store":false at the servers that know it, unless `extra` sets that member. */
void tb_encode_no_store(const tb_translation_t *tr, tb_buf_t *out, tb_protocol_t protocol);

/* The length of the run of messages from `at` on that are all the assistant's, or all not the
 * assistant's. 0 at the end of the list. */
size_t tb_encode_run_length(const tb_assignment_t *assignment, size_t at);

/* Adds the members that every provider state starts with: the provider and the model. */
void tb_encode_state_tag(tb_buf_t *out, const tb_target_t *target);
/* The message's provider state if the turn's own model made it, else NULL. */
const tb_json_t *tb_encode_own_state(const tb_translation_t *tr, const tb_message_t *msg);
/* A provider state does not repeat the message's text: an item with "bytes" stands for that many
 * bytes of it. This is the sum over a list of items. */
size_t tb_encode_all_text_bytes(const tb_json_t *items);
/* Removes at most `bytes` from the start of `text`, in whole characters, and returns them. */
tb_str_t tb_encode_take(tb_str_t *text, size_t bytes);
