/* Reads a request's options. Each of its fields is read, refused, or noted as left out. */
#include "protocol/translator.h"

/* The largest thinking budgets, in tokens, that count as these efforts. */
#define LOW_BUDGET_MAX 4096
#define MEDIUM_BUDGET_MAX 16384

#define NAMES(...) ((const char *const[]){__VA_ARGS__, NULL})

static tb_options_t *options_of(tb_translator_t *translator) {
    return &translator->out->assignment.options;
}

static const tb_json_t *get_object(tb_translator_t *translator, const tb_json_t *object,
                                   const char *name) {
    return tb_translator_get(translator, object, name, TB_JSON_OBJECT);
}

/* ---- Fields with no counterpart ---- */

/* False for null, false, 0 and what is empty, which clients send for "not set". */
static bool asks_for_something(const tb_json_t *value) {
    switch (tb_json_type(value)) {
    case TB_JSON_BOOL:
        return tb_json_is_true(value);
    case TB_JSON_NUMBER:
        return tb_json_number(value) != 0;
    case TB_JSON_STRING:
        return value->string.len > 0;
    case TB_JSON_ARRAY:
    case TB_JSON_OBJECT:
        return value->length > 0;
    default:
        return false;
    }
}

/* `object` is the request or one of its members, and may be NULL. */
static void leave_out_others(tb_translator_t *translator, const tb_json_t *object,
                             const char *const *known) {
    TB_JSON_EACH_MEMBER (member, object) {
        if (member->type == TB_JSON_NULL || tb_str_is_one_of(member->key, known))
            continue;
        tb_translator_leave_out(translator, "field",
                                tb_pool_printf(translator->pool, "%.*s%s%s", TB_FMT(object->key),
                                               object->key.len ? "." : "",
                                               tb_excerpt(member->key).text));
    }
}

/* Without these fields, the answer would not be what the agent asked for. */
static const struct {
    const char *name, *what;
} essential_fields[] = {
    {"logprobs", "a request for log probabilities"},
    {"top_logprobs", "a request for log probabilities"},
    {"audio", "a request for audio"},
    {"compaction", "a request for compaction by the provider"},
    /* llama.cpp and vLLM */
    {"grammar", "a grammar for the answer"},
    {"guided_grammar", "a grammar for the answer"},
    {"guided_regex", "a pattern for the answer"},
    {"guided_choice", "a list of possible answers"},
    {"guided_json", "a schema in this field"},
    {"json_schema", "a schema in this field"},
    {"structured_outputs", "a schema in this field"},
};

static void refuse_essential_fields(tb_translator_t *translator) {
    const tb_json_t *root = translator->root;
    for (size_t i = 0; i < TB_COUNT(essential_fields); i++) {
        const tb_json_t *field = tb_json_get(root, essential_fields[i].name);
        if (asks_for_something(field))
            tb_translator_refuse(translator, field, essential_fields[i].what, "remove this field");
    }
    const tb_json_t *n = tb_translator_get(translator, root, "n", TB_JSON_NUMBER);
    if (n && tb_json_number(n) != 1)
        tb_translator_refuse(translator, n, "a number of answers other than 1",
                             "send one request for each answer");
    TB_JSON_EACH_ITEM (modality, tb_json_get(root, "modalities"))
        if (!tb_str_is(tb_json_string(modality), "text"))
            tb_translator_refuse(translator, modality, "an answer that is not text",
                                 "ask only for text");
    TB_JSON_EACH_ITEM (part, tb_json_get(root, "include"))
        if (tb_str_has(tb_json_string(part), "logprobs"))
            tb_translator_refuse(translator, part, "a request for log probabilities",
                                 "remove this item");
}

/* ---- Single options ---- */

static bool read_number(tb_translator_t *translator, const char *name, double *number) {
    const tb_json_t *value = tb_translator_get(translator, translator->root, name, TB_JSON_NUMBER);
    *number = tb_json_number(value);
    return value != NULL;
}

static void read_max_tokens(tb_translator_t *translator, const char *name) {
    const tb_json_t *value = tb_translator_get(translator, translator->root, name, TB_JSON_NUMBER);
    if (!value)
        return;
    const double limit = tb_json_number(value);
    if (limit < 1)
        tb_translator_reject(translator, value, "the limit is below 1; send a number of tokens");
    else
        options_of(translator)->max_tokens =
            limit < TB_OPTION_TOKENS_MAX ? (uint32_t)limit : TB_OPTION_TOKENS_MAX;
}

static void read_stop_sequences(tb_translator_t *translator, const char *name) {
    tb_options_t *options = options_of(translator);
    const tb_json_t *list = tb_json_get_given(translator->root, name);
    options->stop_sequences = TB_NEW(translator->pool, tb_str_t, tb_json_item_count(list) + 1);
    TB_EACH_OF (item, list) {
        if (item->type != TB_JSON_STRING)
            tb_translator_reject(translator, item, "the value has the wrong type; send a string");
        else if (item->string.len > 0)
            options->stop_sequences[options->stop_sequence_count++] = item->string;
    }
}

static void read_effort(tb_translator_t *translator, const tb_json_t *object, const char *name) {
    const tb_json_t *value = tb_json_get_given(object, name);
    const tb_effort_t effort = tb_effort_parse(tb_json_string(value));
    if (effort != TB_EFFORT_UNSET)
        options_of(translator)->effort = effort;
    else if (value)
        tb_review_note(translator->review, "field", tb_str(name),
                       "its value is not a known effort");
}

/* Chat has the schema one level further down than the others. */
static void read_format(tb_translator_t *translator, const tb_json_t *format) {
    const tb_str_t type = tb_json_get_string(format, "type");
    if (!format || tb_str_is(type, "text"))
        return;
    const tb_json_t *inner = get_object(translator, format, "json_schema");
    const tb_json_t *schema = get_object(translator, inner ? inner : format, "schema");
    if (!tb_str_is(type, "json_schema") && !tb_str_is(type, "json_object"))
        tb_translator_refuse(translator, format, "a format of this type",
                             "send the type \"json_schema\"");
    else if (schema)
        options_of(translator)->schema = tb_translator_schema(translator, schema);
    else if (tb_str_is(type, "json_object"))
        options_of(translator)->wants_any_object = true;
    else
        tb_translator_reject(translator, format, "the format has no schema; add one");
    if (asks_for_something(tb_json_get(inner ? inner : format, "description")))
        tb_translator_leave_out(translator, "field", TB_STR("description of the format"));
}

/* ---- Each protocol's own ---- */

static void read_thinking(tb_translator_t *translator, const tb_json_t *thinking) {
    tb_options_t *options = options_of(translator);
    leave_out_others(translator, thinking, NAMES("type", "budget_tokens", "display"));
    if (tb_str_is(tb_json_get_string(thinking, "type"), "disabled")) {
        options->effort = TB_EFFORT_NONE;
        return;
    }
    options->shows_reasoning =
        thinking && !tb_str_is(tb_json_get_string(thinking, "display"), "omitted");
    const uint64_t budget = tb_json_get_count(thinking, "budget_tokens");
    if (budget > MEDIUM_BUDGET_MAX)
        options->effort = TB_EFFORT_HIGH;
    else if (budget > LOW_BUDGET_MAX)
        options->effort = TB_EFFORT_MEDIUM;
    else if (budget > 0)
        options->effort = TB_EFFORT_LOW;
}

static void read_messages_options(tb_translator_t *translator) {
    const tb_json_t *root = translator->root;
    read_max_tokens(translator, "max_tokens");
    read_stop_sequences(translator, "stop_sequences");
    read_thinking(translator, get_object(translator, root, "thinking"));
    const tb_json_t *config = get_object(translator, root, "output_config");
    tb_translate_option_changes(translator, root);
    read_format(translator, get_object(translator, root, "output_format"));
    read_format(translator, get_object(translator, config, "format"));
    leave_out_others(translator, config, NAMES("effort", "format"));
    leave_out_others(translator, root,
                     NAMES("model", "stream", "system", "messages", "tools", "tool_choice",
                           "temperature", "top_p", "max_tokens", "stop_sequences", "thinking",
                           "output_config", "output_format"));
}

static void read_chat_options(tb_translator_t *translator) {
    const tb_json_t *root = translator->root;
    tb_options_t *options = options_of(translator);
    read_max_tokens(translator, "max_tokens");
    read_max_tokens(translator, "max_completion_tokens");
    read_stop_sequences(translator, "stop");
    read_effort(translator, root, "reasoning_effort");
    options->shows_reasoning = options->effort > TB_EFFORT_NONE;
    read_format(translator, get_object(translator, root, "response_format"));
    leave_out_others(translator, root,
                     NAMES("model", "stream", "stream_options", "messages", "tools", "tool_choice",
                           "functions", "function_call", "parallel_tool_calls", "temperature",
                           "top_p", "max_tokens", "max_completion_tokens", "stop",
                           "reasoning_effort", "response_format", "n", "modalities", "store"));
}

static void read_responses_options(tb_translator_t *translator) {
    const tb_json_t *root = translator->root;
    read_max_tokens(translator, "max_output_tokens");
    const tb_json_t *reasoning = get_object(translator, root, "reasoning");
    read_effort(translator, reasoning, "effort");
    options_of(translator)->shows_reasoning =
        tb_json_get_given(reasoning, "summary") || tb_json_get_given(reasoning, "generate_summary");
    leave_out_others(translator, reasoning, NAMES("effort", "summary", "generate_summary"));
    const tb_json_t *text = get_object(translator, root, "text");
    read_format(translator, get_object(translator, text, "format"));
    leave_out_others(translator, text, NAMES("format"));
    leave_out_others(translator, root,
                     NAMES("model", "stream", "instructions", "input", "tools", "tool_choice",
                           "parallel_tool_calls", "temperature", "top_p", "max_output_tokens",
                           "reasoning", "text", "include", "store"));
}

void tb_translate_options(tb_translator_t *translator) {
    tb_options_t *options = options_of(translator);
    refuse_essential_fields(translator);
    options->has_temperature = read_number(translator, "temperature", &options->temperature);
    options->has_top_p = read_number(translator, "top_p", &options->top_p);
    if (translator->protocol == TB_PROTOCOL_MESSAGES)
        read_messages_options(translator);
    else if (translator->protocol == TB_PROTOCOL_CHAT)
        read_chat_options(translator);
    else
        read_responses_options(translator);
}

void tb_translate_option_changes(tb_translator_t *translator, const tb_json_t *item) {
    const bool may_think = options_of(translator)->effort != TB_EFFORT_NONE;
    if (translator->protocol == TB_PROTOCOL_MESSAGES && may_think)
        read_effort(translator, tb_json_get(item, "output_config"), "effort");
    else if (tb_str_is(tb_json_get_string(item, "type"), "configuration_update"))
        read_effort(translator, tb_json_get(item, "reasoning"), "effort");
}
