/* Finds a field of a request as any provider would find it.
 *
 * Servers differ in how they compare keys. Some ignore the case of letters, also of U+017F and
 * U+212A, some end a key at a NUL, and Gemini takes both `max_output_tokens` and `maxOutputTokens`.
 * If we overlooked a spelling that the provider reads, an agent could hide a field from us. If we
 * read one that the provider ignores, we would trust a setting that has no effect. So any other
 * spelling of a field that we look at makes the request ambiguous. */
#pragma once

#include "history/relay.h"
#include "json/reader.h"

typedef struct {
    tb_protocol_t protocol;
    bool is_ambiguous; /* Stays set, so that it can be checked once, after many lookups. */
    tb_err_t cause;
    const tb_json_t *culprit; /* The first member that was ambiguous. */
} tb_fields_t;

/* The member of `object` called `name`, or NULL. `object` may be NULL or of any type. For Gemini,
 * `name` is in camel case. A member that is null is returned too. */
const tb_json_t *tb_field(tb_fields_t *fields, const tb_json_t *object, const char *name);
/* The same, but a member that is null counts as absent. */
const tb_json_t *tb_field_given(tb_fields_t *fields, const tb_json_t *object, const char *name);

/* A tool's name, or that of the tool that a `tool_choice` forces. For one with no name, its type.
 */
tb_str_t tb_tool_name(tb_fields_t *fields, const tb_json_t *tool);

/* Goes through the items of an array. Any other value counts as a list of one, since Gemini takes
 * an object in place of a list, and all take a string for content. `list` may be NULL, and is
 * evaluated many times. */
/* NOLINTBEGIN(bugprone-macro-parentheses): the first argument is declared. */
#define TB_EACH_OF(item, list)                                                                     \
    for (const tb_json_t *item = tb_json_is(list, TB_JSON_ARRAY) ? (list)->first : (list); item;   \
         item = item == (list) ? NULL : item->next)
/* NOLINTEND(bugprone-macro-parentheses) */

/* The fields from which some server reads a token limit, whichever protocol it is spoken to in.
 * The list ends with NULL. */
extern const char *const tb_limit_fields[];
