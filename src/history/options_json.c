#include "history/options_json.h"

#include "core/utf8.h"

#define QUOTED_NAME_MAX 64

void tb_options_put(tb_buf_t *out, const char *key, const tb_options_t *options) {
    TB_JSON_IN_OBJECT (out, key) {
        if (options->has_temperature)
            tb_json_add_double(out, "temperature", options->temperature);
        if (options->has_top_p)
            tb_json_add_double(out, "top_p", options->top_p);
        if (options->max_tokens > 0)
            tb_json_add_uint(out, "max_tokens", options->max_tokens);
        if (options->stop_sequence_count > 0)
            TB_JSON_IN_ARRAY (out, "stop_sequences")
                for (size_t i = 0; i < options->stop_sequence_count; i++)
                    tb_json_add_string(out, NULL, options->stop_sequences[i]);
        tb_json_add_optional(out, "tool_choice", tb_str(tb_choice_names[options->tool_choice]));
        tb_json_add_optional(out, "tool_name", options->tool_name);
        tb_json_add_flag(out, "single_tool_call", options->allows_one_call);
        if (options->schema.len > 0)
            tb_json_add_raw(out, "schema", options->schema);
        tb_json_add_flag(out, "json_object", options->wants_any_object);
        tb_json_add_optional(out, "reasoning_effort", tb_str(tb_effort_names[options->effort]));
        tb_json_add_flag(out, "show_reasoning", options->shows_reasoning);
    }
}

tb_str_t tb_options_text(tb_pool_t *pool, const tb_options_t *options) {
    tb_buf_t out = {0};
    if (options && tb_options_any(options))
        tb_options_put(&out, NULL, options);
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return text;
}

/* Each of these returns NULL, or what the value should have been. */

static const char *get_number(const tb_json_t *value, bool *is_set, double *number) {
    *is_set = tb_json_is(value, TB_JSON_NUMBER);
    *number = tb_json_number(value);
    return *is_set ? NULL : "a number";
}

static const char *get_flag(const tb_json_t *value, bool *flag) {
    *flag = tb_json_is_true(value);
    return tb_json_is(value, TB_JSON_BOOL) ? NULL : "true or false";
}

static const char *get_max_tokens(const tb_json_t *value, tb_options_t *options) {
    const double number = tb_json_number(value);
    if (number < 1 || number > TB_OPTION_TOKENS_MAX || number != (uint32_t)number)
        return TB_OPTION_TOKENS_RULE;
    options->max_tokens = (uint32_t)number;
    return NULL;
}

static const char *get_stop_sequences(tb_pool_t *pool, const tb_json_t *list,
                                      tb_options_t *options) {
    options->stop_sequences = TB_NEW(pool, tb_str_t, tb_json_item_count(list));
    options->stop_sequence_count = 0;
    TB_JSON_EACH_ITEM (item, list)
        if (tb_json_is(item, TB_JSON_STRING))
            options->stop_sequences[options->stop_sequence_count++] =
                tb_pool_copy(pool, item->string);
    return tb_json_is(list, TB_JSON_ARRAY) && options->stop_sequence_count == list->length
               ? NULL
               : "a list of strings";
}

static const char *get_member(tb_pool_t *pool, const tb_json_t *member, tb_options_t *options) {
    const tb_str_t key = member->key, text = tb_json_string(member);
    if (tb_str_is(key, "temperature"))
        return get_number(member, &options->has_temperature, &options->temperature);
    if (tb_str_is(key, "top_p"))
        return get_number(member, &options->has_top_p, &options->top_p);
    if (tb_str_is(key, "max_tokens"))
        return get_max_tokens(member, options);
    if (tb_str_is(key, "stop_sequences"))
        return get_stop_sequences(pool, member, options);
    if (tb_str_is(key, "tool_choice"))
        return (options->tool_choice = tb_choice_parse(text)) ? NULL : TB_CHOICE_RULE;
    if (tb_str_is(key, "tool_name"))
        return (options->tool_name = tb_pool_copy(pool, text)).len ? NULL : "a tool's name";
    if (tb_str_is(key, "single_tool_call"))
        return get_flag(member, &options->allows_one_call);
    if (tb_str_is(key, "schema")) {
        options->schema = tb_pool_copy(pool, member->span);
        return tb_json_is(member, TB_JSON_OBJECT) ? NULL : "an object that is a JSON Schema";
    }
    if (tb_str_is(key, "json_object"))
        return get_flag(member, &options->wants_any_object);
    if (tb_str_is(key, "reasoning_effort"))
        return (options->effort = tb_effort_parse(text)) ? NULL : TB_EFFORT_RULE;
    if (tb_str_is(key, "show_reasoning"))
        return get_flag(member, &options->shows_reasoning);
    return "left out: the options are temperature, top_p, max_tokens, stop_sequences, tool_choice, "
           "tool_name, single_tool_call, schema, json_object, reasoning_effort and show_reasoning";
}

bool tb_options_get(tb_pool_t *pool, const tb_json_t *json, tb_options_t *options, tb_err_t *err) {
    *options = (tb_options_t){0};
    bool ok = true;
    TB_JSON_EACH_MEMBER (member, json) {
        const char *rule =
            tb_json_is(member, TB_JSON_NULL) ? NULL : get_member(pool, member, options);
        if (rule && ok)
            ok = tb_fail(err, "%.*s must be %s", TB_FMT(tb_utf8_cut(member->key, QUOTED_NAME_MAX)),
                         rule);
    }
    return ok;
}
