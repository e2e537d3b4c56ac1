#include "provider/gemini_options.h"

#include "conf/extra.h"
#include "provider/encode.h"
#include "provider/options.h"

#define STOP_SEQUENCES_MAX 5
#define BUDGET_MIN 512

static const tb_json_t *either(const tb_json_t *settings, const char *key, const char *other_key) {
    const tb_json_t *found = tb_extra_member(settings, key);
    return found ? found : tb_extra_member(settings, other_key);
}

static void put_effort(const tb_translation_t *tr, tb_buf_t *out, tb_effort_t effort,
                       bool has_budget) {
    static const char *const levels[TB_EFFORT_MAX + 1] = {
        [TB_EFFORT_LOW] = "LOW", [TB_EFFORT_MEDIUM] = "MEDIUM", [TB_EFFORT_HIGH] = "HIGH"};
    const uint32_t budget = tb_options_budget(effort, tr->token_limit);
    if (effort == TB_EFFORT_NONE)
        tb_json_add_uint(out, "thinkingBudget", 0);
    else if (has_budget || !levels[effort])
        tb_json_add_uint(out, "thinkingBudget", budget > BUDGET_MIN ? budget : BUDGET_MIN);
    else
        tb_json_add_cstring(out, "thinkingLevel", levels[effort]);
}

/* Returns false if the options have nothing to add to `setting`, and it was not written. */
static bool put_thinking(tb_translation_t *tr, tb_buf_t *out, const tb_options_t *options,
                         const tb_model_traits_t *model, const tb_json_t *setting) {
    const tb_json_t *shows = tb_extra_member(setting, "includeThoughts");
    const bool wants_thoughts =
        options->shows_reasoning && model->efforts && options->effort != TB_EFFORT_NONE;
    if (wants_thoughts && shows && !tb_json_is_true(shows))
        tb_encode_note(tr, "reasoning is hidden, since the model's extra settings decide it");
    if (options->effort == TB_EFFORT_UNSET && !wants_thoughts)
        return false;
    TB_JSON_IN_OBJECT (out, "thinkingConfig") {
        if (options->effort != TB_EFFORT_UNSET)
            put_effort(tr, out, options->effort, model->has_budget);
        tb_json_add_flag(out, "includeThoughts", wants_thoughts && !shows);
        tb_encode_extra(out, setting, NULL);
    }
    return true;
}

static void put_tool_choice(tb_translation_t *tr, tb_buf_t *out, const tb_options_t *options,
                            tb_name_rules_t name_rules) {
    TB_JSON_IN_OBJECT (out, "toolConfig") {
        TB_JSON_IN_OBJECT (out, "functionCallingConfig") {
            tb_json_add_cstring(out, "mode",
                                options->tool_choice == TB_CHOICE_AUTO   ? "AUTO"
                                : options->tool_choice == TB_CHOICE_NONE ? "NONE"
                                                                         : "ANY");
            if (options->tool_choice == TB_CHOICE_TOOL)
                TB_JSON_IN_ARRAY (out, "allowedFunctionNames")
                    tb_json_add_string(
                        out, NULL, tb_tool_name_legalize(tr->pool, options->tool_name, name_rules));
        }
    }
}

void tb_gemini_put_options(tb_translation_t *tr, tb_buf_t *out, const tb_assignment_t *assignment,
                           tb_name_rules_t name_rules) {
    const tb_json_t *config = tb_extra_member(tr->extra, "generationConfig");
    const tb_json_t *thinking = tb_extra_member(config, "thinkingConfig");
    const tb_option_rules_t rules = {
        .model = tb_model_traits(tr->target->model),
        .stop_sequences_max = STOP_SEQUENCES_MAX,
        .lacks_one_call = true,
        .sampling = config,
        .stop_sequences = tb_extra_member(config, "stopSequences"),
        .tool_choice = tb_extra_member(tr->extra, "toolConfig"),
        .format = either(config, "responseMimeType", "responseJsonSchema"),
        .effort = either(thinking, "thinkingLevel", "thinkingBudget"),
    };
    const tb_options_t options = tb_options_fit(tr, assignment, &rules);
    TB_JSON_IN_OBJECT (out, "generationConfig") {
        tb_json_add_uint(out, "maxOutputTokens", tb_encode_token_limit(tr, &assignment->options));
        tb_options_put_sampling(out, &options, "topP");
        tb_options_put_stop_sequences(out, &options, "stopSequences");
        if (options.schema.len > 0 || options.wants_any_object)
            tb_json_add_cstring(out, "responseMimeType", "application/json");
        if (options.schema.len > 0)
            tb_json_add_raw(out, "responseJsonSchema", options.schema);
        const bool has_thinking = put_thinking(tr, out, &options, &rules.model, thinking);
        tb_encode_extra(out, config, has_thinking ? "thinkingConfig" : NULL);
    }
    if (options.tool_choice != TB_CHOICE_UNSET)
        put_tool_choice(tr, out, &options, name_rules);
    tb_encode_no_store(tr, out, TB_PROTOCOL_GEMINI);
    tb_encode_extra(out, tr->extra, "generationConfig");
}
