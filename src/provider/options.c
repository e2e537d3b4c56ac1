#include "provider/options.h"

#include "conf/extra.h"
#include "core/utf8.h"
#include "provider/encode.h"

static const char set_by_extra[] = "the model's extra settings decide it";
static const char not_taken[] = "the model does not take it";

void tb_options_note_left_out(tb_translation_t *tr, const char *name, const char *reason) {
    tb_encode_note(tr, "%s was left out, since %s", name, reason);
}

static void drop(tb_translation_t *tr, bool *is_set, const char *name, const char *reason) {
    if (*is_set)
        tb_options_note_left_out(tr, name, reason);
    *is_set = false;
}

void tb_options_drop_sampling(tb_translation_t *tr, tb_options_t *options, const char *reason) {
    drop(tr, &options->has_temperature, "temperature", reason);
    drop(tr, &options->has_top_p, "top_p", reason);
}

static void fit_sampling(tb_translation_t *tr, tb_options_t *options,
                         const tb_option_rules_t *rules) {
    if (tb_extra_member(rules->sampling, "temperature"))
        drop(tr, &options->has_temperature, "temperature", set_by_extra);
    if (tb_extra_member(rules->sampling, "top_p"))
        drop(tr, &options->has_top_p, "top_p", set_by_extra);
    if (rules->model.refuses_sampling)
        tb_options_drop_sampling(tr, options, not_taken);
    if (options->has_temperature && rules->temperature_max > 0 &&
        options->temperature > rules->temperature_max) {
        options->temperature = rules->temperature_max;
        tb_encode_note(tr, "temperature was lowered to %g, the most that the model takes",
                       options->temperature);
    }
}

/* Anthropic refuses a sequence that is only white space. */
static void fit_stop_sequences(tb_translation_t *tr, tb_options_t *options,
                               const tb_option_rules_t *rules) {
    tb_builder_expect_stop_sequences(tr->builder, options);
    bool can_send = !rules->stop_sequences && !rules->model.refuses_stop_sequences &&
                    options->stop_sequence_count <= rules->stop_sequences_max;
    for (size_t i = 0; i < options->stop_sequence_count; i++)
        if (rules->model.refuses_blank_stop && tb_utf8_blank(options->stop_sequences[i]))
            can_send = false;
    if (can_send)
        return;
    tb_builder_apply_stop_sequences(tr->builder);
    options->stop_sequence_count = 0;
}

static bool can_call(const tb_assignment_t *assignment, const tb_options_t *options) {
    for (size_t i = 0; i < assignment->tool_count; i++)
        if (options->tool_choice == TB_CHOICE_ANY ||
            tb_str_eq(assignment->tools[i].name, options->tool_name))
            return true;
    return false;
}

/* Providers refuse either option in a request that has no tools, where it means nothing. */
static void fit_tool_use(tb_translation_t *tr, const tb_assignment_t *assignment,
                         tb_options_t *options, const tb_option_rules_t *rules) {
    if (rules->tool_choice && options->tool_choice != TB_CHOICE_UNSET) {
        tb_options_note_left_out(tr, "the tool choice", set_by_extra);
        options->tool_choice = TB_CHOICE_UNSET;
    }
    const bool is_forced =
        options->tool_choice == TB_CHOICE_ANY || options->tool_choice == TB_CHOICE_TOOL;
    if (is_forced && !can_call(assignment, options))
        tb_encode_refuse(tr, "the tool choice needs a tool that the request does not have; add the "
                             "tool, or choose auto");
    if (is_forced && rules->model.refuses_forced_call)
        tb_encode_refuse(tr, "this model cannot be forced to call a tool; choose auto and ask for "
                             "the call in the prompt, or use another model");
    if (assignment->tool_count == 0)
        options->tool_choice = TB_CHOICE_UNSET;
    if (assignment->tool_count == 0 || options->tool_choice == TB_CHOICE_NONE)
        options->allows_one_call = false;
    if (options->allows_one_call && (rules->lacks_one_call || rules->one_call)) {
        tb_builder_allow_one_call(tr->builder);
        options->allows_one_call = false;
    }
}

static void fit_format(tb_translation_t *tr, tb_options_t *options,
                       const tb_option_rules_t *rules) {
    if (rules->format && (options->schema.len > 0 || options->wants_any_object)) {
        tb_options_note_left_out(tr, "the answer's format", set_by_extra);
        options->schema = TB_STR("");
        options->wants_any_object = false;
    }
    if (options->schema.len > 0 && rules->model.refuses_schema)
        tb_encode_refuse(tr, "this model cannot follow a schema for its answer; remove the schema, "
                             "or use another model");
}

/* Of two that are as near, the higher: a little reasoning must not become none. */
static tb_effort_t nearest_effort(tb_effort_t wanted, uint32_t efforts) {
    for (unsigned distance = 0; distance < TB_EFFORT_MAX; distance++) {
        if (efforts & 1U << (wanted + distance))
            return (tb_effort_t)(wanted + distance);
        if (distance < wanted && efforts & 1U << (wanted - distance))
            return (tb_effort_t)(wanted - distance);
    }
    return TB_EFFORT_UNSET;
}

static void fit_effort(tb_translation_t *tr, tb_options_t *options,
                       const tb_option_rules_t *rules) {
    const tb_effort_t wanted = options->effort;
    if (wanted == TB_EFFORT_UNSET)
        return;
    options->effort =
        rules->effort ? TB_EFFORT_UNSET : nearest_effort(wanted, rules->model.efforts);
    if (rules->effort)
        tb_options_note_left_out(tr, "the reasoning effort", set_by_extra);
    else if (options->effort == TB_EFFORT_UNSET && wanted != TB_EFFORT_NONE)
        tb_options_note_left_out(tr, "the reasoning effort", not_taken);
    else if (options->effort != TB_EFFORT_UNSET && options->effort != wanted)
        tb_encode_note(tr, "the reasoning effort is %s, the nearest to %s that the model takes",
                       tb_effort_names[options->effort], tb_effort_names[wanted]);
}

tb_options_t tb_options_fit(tb_translation_t *tr, const tb_assignment_t *assignment,
                            const tb_option_rules_t *rules) {
    tb_options_t options = assignment->options;
    fit_sampling(tr, &options, rules);
    fit_stop_sequences(tr, &options, rules);
    fit_tool_use(tr, assignment, &options, rules);
    fit_format(tr, &options, rules);
    fit_effort(tr, &options, rules);
    return options;
}

void tb_options_put_sampling(tb_buf_t *out, const tb_options_t *options, const char *top_p_key) {
    if (options->has_temperature)
        tb_json_add_double(out, "temperature", options->temperature);
    if (options->has_top_p)
        tb_json_add_double(out, top_p_key, options->top_p);
}

void tb_options_put_stop_sequences(tb_buf_t *out, const tb_options_t *options, const char *key) {
    if (options->stop_sequence_count > 0)
        TB_JSON_IN_ARRAY (out, key)
            for (size_t i = 0; i < options->stop_sequence_count; i++)
                tb_json_add_string(out, NULL, options->stop_sequences[i]);
}

uint32_t tb_options_budget(tb_effort_t effort, uint32_t token_limit) {
    static const uint32_t budgets[TB_EFFORT_MAX + 1] = {
        [TB_EFFORT_MINIMAL] = 1024, [TB_EFFORT_LOW] = 2048,    [TB_EFFORT_MEDIUM] = 8192,
        [TB_EFFORT_HIGH] = 16384,   [TB_EFFORT_XHIGH] = 24576, [TB_EFFORT_MAX] = 24576,
    };
    const uint32_t most = token_limit - token_limit / 4;
    return budgets[effort] < most ? budgets[effort] : most;
}
