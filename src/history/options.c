#include "history/options.h"

#include "core/utf8.h"
#include "history/limits.h"
#include "json/json.h"

const char *const tb_choice_names[] = {[TB_CHOICE_UNSET] = "",
                                       [TB_CHOICE_AUTO] = "auto",
                                       [TB_CHOICE_NONE] = "none",
                                       [TB_CHOICE_ANY] = "any",
                                       [TB_CHOICE_TOOL] = "tool"};
const char *const tb_effort_names[] = {
    [TB_EFFORT_UNSET] = "",      [TB_EFFORT_NONE] = "none",     [TB_EFFORT_MINIMAL] = "minimal",
    [TB_EFFORT_LOW] = "low",     [TB_EFFORT_MEDIUM] = "medium", [TB_EFFORT_HIGH] = "high",
    [TB_EFFORT_XHIGH] = "xhigh", [TB_EFFORT_MAX] = "max"};

tb_tool_choice_t tb_choice_parse(tb_str_t name) {
    return (tb_tool_choice_t)tb_str_index(name, tb_choice_names, TB_COUNT(tb_choice_names),
                                          TB_CHOICE_UNSET);
}

tb_effort_t tb_effort_parse(tb_str_t name) {
    return (tb_effort_t)tb_str_index(name, tb_effort_names, TB_COUNT(tb_effort_names),
                                     TB_EFFORT_UNSET);
}

bool tb_options_any(const tb_options_t *options) {
    return options->has_temperature || options->has_top_p || options->max_tokens > 0 ||
           options->stop_sequence_count > 0 || options->tool_choice != TB_CHOICE_UNSET ||
           options->tool_name.len > 0 || options->allows_one_call || options->schema.len > 0 ||
           options->wants_any_object || options->effort != TB_EFFORT_UNSET ||
           options->shows_reasoning;
}

bool tb_options_force_call(const tb_options_t *options) {
    return options && (options->tool_choice == TB_CHOICE_ANY ||
                       options->tool_choice == TB_CHOICE_TOOL || options->tool_name.len > 0);
}

tb_options_t *tb_options_copy(tb_pool_t *pool, const tb_options_t *options) {
    if (!options)
        return NULL;
    tb_options_t *copy = TB_NEW(pool, tb_options_t, 1);
    *copy = *options;
    copy->stop_sequences = TB_NEW(pool, tb_str_t, options->stop_sequence_count);
    for (size_t i = 0; i < options->stop_sequence_count; i++)
        copy->stop_sequences[i] = tb_pool_copy(pool, options->stop_sequences[i]);
    copy->tool_name = tb_pool_copy(pool, options->tool_name);
    copy->schema = tb_pool_copy(pool, options->schema);
    return copy;
}

static bool check_numbers(const tb_options_t *in, tb_err_t *err) {
    /* Written so that NaN fails too. */
    if (in->has_temperature && !(in->temperature >= 0 && in->temperature <= TB_TEMPERATURE_MAX))
        return tb_fail(err, "temperature must be from 0 to %d", TB_TEMPERATURE_MAX);
    if (in->has_top_p && !(in->top_p >= 0 && in->top_p <= 1))
        return tb_fail(err, "top_p must be from 0 to 1");
    if (in->max_tokens > TB_OPTION_TOKENS_MAX)
        return tb_fail(err, "max_tokens must be " TB_OPTION_TOKENS_RULE);
    if ((unsigned)in->effort > TB_EFFORT_MAX)
        return tb_fail(err, "reasoning_effort must be " TB_EFFORT_RULE);
    return true;
}

static bool check_stop_sequences(const tb_options_t *in, tb_err_t *err) {
    if (in->stop_sequence_count > TB_STOP_SEQUENCES_MAX)
        return tb_fail(err, "stop_sequences has %zu items, but the limit is %d; send fewer",
                       in->stop_sequence_count, TB_STOP_SEQUENCES_MAX);
    for (size_t i = 0; i < in->stop_sequence_count; i++) {
        const tb_str_t stop = in->stop_sequences[i];
        if (stop.len == 0 || stop.len > TB_LABEL_MAX || !tb_utf8_valid(stop))
            return tb_fail(err, "stop_sequences[%zu] must be 1 to %d bytes of UTF-8", i,
                           TB_LABEL_MAX);
    }
    return true;
}

static bool check_tool_choice(const tb_options_t *in, tb_err_t *err) {
    if ((unsigned)in->tool_choice > TB_CHOICE_TOOL)
        return tb_fail(err, "tool_choice must be " TB_CHOICE_RULE);
    if (in->tool_name.len == 0)
        return in->tool_choice != TB_CHOICE_TOOL ||
               tb_fail(err, "tool_name must be set if tool_choice is \"tool\"");
    if (in->tool_choice != TB_CHOICE_UNSET && in->tool_choice != TB_CHOICE_TOOL)
        return tb_fail(err, "tool_name does not go with tool_choice \"%s\"; leave one out",
                       tb_choice_names[in->tool_choice]);
    if (in->tool_name.len > TB_LABEL_MAX || !tb_utf8_valid(in->tool_name))
        return tb_fail(err, "tool_name must be at most %d bytes of UTF-8", TB_LABEL_MAX);
    return true;
}

static bool take_schema(tb_pool_t *pool, const tb_options_t *in, tb_options_t *out, tb_err_t *err) {
    if (in->schema.len == 0)
        return true;
    if (in->wants_any_object)
        return tb_fail(err, "schema does not go with json_object; leave one out");
    if (in->schema.len > TB_SCHEMA_MAX)
        return tb_fail(err, "schema has %zu bytes, but the limit is %zu; shorten it",
                       in->schema.len, TB_SCHEMA_MAX);
    if (!tb_json_object_text(pool, tb_str_skip_bom(in->schema), &out->schema, err))
        return tb_fail(err, "schema is %s; send a JSON Schema", err->text);
    return !tb_str_is(out->schema, "{}") ||
           tb_fail(err, "schema is empty; send a JSON Schema, or set json_object");
}

bool tb_options_check(tb_pool_t *pool, const tb_options_t *in, tb_options_t *out, tb_err_t *err) {
    if (!check_numbers(in, err) || !check_stop_sequences(in, err) || !check_tool_choice(in, err))
        return false;
    *out = *tb_options_copy(pool, in);
    if (in->tool_name.len > 0)
        out->tool_choice = TB_CHOICE_TOOL;
    return take_schema(pool, in, out, err);
}
