/* What the translate_*.c files share while they read one request. translate.h has the overview.
 * They go on to the end whatever they find, and the first refusal is the one that counts. */
#pragma once

#include "protocol/review.h"
#include "protocol/translate.h"

typedef struct {
    tb_pool_t *pool;
    tb_protocol_t protocol;
    const tb_json_t *root;
    tb_review_t *review;
    tb_translated_request_t *out;
    const tb_json_t *provider_tool; /* The last tool that was left out. */
} tb_translator_t;

/* Refuses a request that is not valid in its own protocol. */
#define tb_translator_reject(translator, place, ...)                                               \
    tb_review_refuse((translator)->review, place, 400, NULL, __VA_ARGS__)

/* Refuses a valid request. `what` and `remedy` are parts of a sentence. */
void tb_translator_refuse(tb_translator_t *translator, const tb_json_t *place, const char *what,
                          const char *remedy);
/* Notes that the `kind` ("field", "tool" or "part") called `name` was left out. */
void tb_translator_leave_out(tb_translator_t *translator, const char *kind, tb_str_t name);
/* The member if it has that type. One of another type is rejected, and null counts as absent. */
const tb_json_t *tb_translator_get(tb_translator_t *translator, const tb_json_t *object,
                                   const char *name, tb_json_type_t type);
/* The text of a JSON Schema, as tb_json_object_text gives it. `schema` is an object. */
tb_str_t tb_translator_schema(tb_translator_t *translator, const tb_json_t *schema);

/* ---- translate_tools.c ---- */

/* Offers a tool, or a list of them, to the model. A later tool replaces one of the same name. */
void tb_translate_tools(tb_translator_t *translator, const tb_json_t *tools);
/* The name under which the model knows a tool. */
tb_str_t tb_translate_tool_name(tb_pool_t *pool, tb_str_t namespace_name, tb_str_t name);
/* A call of the history as the model knows it. `source` is the object that it was read from, which
 * is needed in Chat and Responses. */
tb_tool_call_t tb_translate_call(tb_translator_t *translator, tb_tool_call_t call,
                                 const tb_json_t *source);

/* ---- translate_content.c ---- */

/* Replaces each of the message's unknown blocks with text, images and PDFs, or with nothing. */
void tb_translate_content(tb_translator_t *translator, tb_message_t *msg);

/* ---- translate_history.c ---- */

/* Fills in the system prompt and the messages, and offers the tools that the history adds. */
void tb_translate_history(tb_translator_t *translator, const tb_relay_request_t *relay);

/* ---- translate_options.c ---- */

void tb_translate_options(tb_translator_t *translator);
/* Reads the options that an item of the history changes from there on. */
void tb_translate_option_changes(tb_translator_t *translator, const tb_json_t *item);

/* ---- translate_choice.c ---- */

/* Reads which tools the model may or must call. All tools have been offered by then. */
void tb_translate_tool_choice(tb_translator_t *translator);
