#include "provider/anthropic_options.h"

#include "conf/extra.h"
#include "provider/answer_schema.h"
#include "provider/encode.h"
#include "provider/options.h"

#define BUDGET_MIN 1024

static const char *const thinking_types[] = {[TB_THINKING_DISABLED] = "disabled",
                                             [TB_THINKING_ADAPTIVE] = "adaptive",
                                             [TB_THINKING_BUDGETED] = "enabled"};

static bool is_forced(const tb_options_t *options) {
    return options->tool_choice == TB_CHOICE_ANY || options->tool_choice == TB_CHOICE_TOOL;
}

static void plan_without_thinking(tb_translation_t *tr, tb_anthropic_plan_t *plan,
                                  const char *reason) {
    tb_options_note_left_out(tr, "reasoning", reason);
    plan->thinking = TB_THINKING_DISABLED;
    plan->omits_setting = true;
}

static void follow_setting(tb_translation_t *tr, tb_anthropic_plan_t *plan,
                           const tb_json_t *setting) {
    for (tb_thinking_t each = TB_THINKING_DISABLED; each <= TB_THINKING_BUDGETED; each++)
        if (tb_str_is(tb_json_get_string(setting, "type"), thinking_types[each]))
            plan->thinking = each;
    if (plan->options.max_tokens > 0 && plan->options.max_tokens == tr->token_limit &&
        tb_json_get_count(setting, "budget_tokens") >= tr->token_limit)
        plan_without_thinking(tr, plan, "max_tokens is not above its budget");
    if (plan->options.shows_reasoning && plan->thinking == TB_THINKING_ADAPTIVE &&
        !tb_str_is(tb_json_get_string(setting, "display"), "summarized"))
        tb_encode_note(tr, "reasoning may be hidden, since the model's extra settings decide it");
}

/* Such a model thinks only when it is given a budget. */
static void plan_budget(tb_translation_t *tr, tb_anthropic_plan_t *plan) {
    plan->budget = tb_options_budget(plan->options.effort, tr->token_limit);
    plan->omits_setting = plan->options.effort <= TB_EFFORT_NONE;
    plan->thinking = plan->omits_setting ? TB_THINKING_DISABLED : TB_THINKING_BUDGETED;
    if (!plan->omits_setting && plan->budget < BUDGET_MIN)
        plan_without_thinking(tr, plan, "max_tokens leaves no room for it");
    else if (!plan->omits_setting && is_forced(&plan->options))
        plan_without_thinking(tr, plan, "the model cannot do it before a forced call");
}

static void plan_thinking(tb_translation_t *tr, tb_anthropic_plan_t *plan,
                          const tb_model_traits_t *model) {
    const tb_options_t *options = &plan->options;
    const tb_json_t *setting = tb_extra_member(tr->extra, "thinking");
    if (setting)
        follow_setting(tr, plan, setting);
    else if (model->has_budget)
        plan_budget(tr, plan);
    else if (options->effort == TB_EFFORT_NONE)
        plan->thinking = TB_THINKING_DISABLED;
    else if (model->reasons ? options->shows_reasoning
                            : model->is_known && options->effort && !is_forced(options))
        plan->thinking = TB_THINKING_ADAPTIVE;
}

static void fit_sampling(tb_translation_t *tr, tb_anthropic_plan_t *plan) {
    tb_options_t *options = &plan->options;
    if (plan->thinking >= TB_THINKING_ADAPTIVE)
        tb_options_drop_sampling(tr, options, "the model does not take it while it reasons");
    if (tb_extra_member(tr->extra, "temperature") || tb_extra_member(tr->extra, "top_p"))
        tb_options_drop_sampling(tr, options, "the model's extra settings decide the sampling");
    if (options->has_temperature && options->has_top_p) {
        tb_options_note_left_out(tr, "top_p", "the model does not take it with a temperature");
        options->has_top_p = false;
    }
}

tb_anthropic_plan_t tb_anthropic_plan(tb_translation_t *tr, const tb_assignment_t *assignment) {
    const tb_json_t *config = tb_extra_member(tr->extra, "output_config");
    const tb_json_t *thinking = tb_extra_member(tr->extra, "thinking");
    tb_option_rules_t rules = {
        .model = tb_model_traits(tr->target->model),
        .temperature_max = 1,
        .stop_sequences_max = TB_STOP_SEQUENCES_MAX,
        .sampling = tr->extra,
        .stop_sequences = tb_extra_member(tr->extra, "stop_sequences"),
        .tool_choice = tb_extra_member(tr->extra, "tool_choice"),
        .one_call = tb_extra_member(tr->extra, "tool_choice"),
        .format = tb_extra_member(config, "format"),
        .effort = tb_extra_member(config, "effort"),
    };
    /* These efforts would be sent as "thinking". */
    if (thinking && (rules.model.has_budget || assignment->options.effort == TB_EFFORT_NONE))
        rules.effort = thinking;
    tb_anthropic_plan_t plan = {.options = tb_options_fit(tr, assignment, &rules)};
    if (plan.options.wants_any_object)
        tb_encode_refuse(tr, "this model needs a schema to answer in JSON; send one, or ask for "
                             "JSON in the prompt alone");
    plan_thinking(tr, &plan, &rules.model);
    fit_sampling(tr, &plan);
    if (rules.model.has_budget || plan.options.effort == TB_EFFORT_NONE)
        plan.options.effort = TB_EFFORT_UNSET;
    return plan;
}

static void put_tool_choice(tb_translation_t *tr, tb_buf_t *out, const tb_options_t *options,
                            tb_name_rules_t name_rules) {
    static const char *const types[] = {[TB_CHOICE_UNSET] = "auto",
                                        [TB_CHOICE_AUTO] = "auto",
                                        [TB_CHOICE_NONE] = "none",
                                        [TB_CHOICE_ANY] = "any",
                                        [TB_CHOICE_TOOL] = "tool"};
    if (options->tool_choice == TB_CHOICE_UNSET && !options->allows_one_call)
        return;
    TB_JSON_IN_OBJECT (out, "tool_choice") {
        tb_json_add_cstring(out, "type", types[options->tool_choice]);
        if (options->tool_choice == TB_CHOICE_TOOL)
            tb_json_add_string(out, "name",
                               tb_tool_name_legalize(tr->pool, options->tool_name, name_rules));
        tb_json_add_flag(out, "disable_parallel_tool_use", options->allows_one_call);
    }
}

static void put_thinking(tb_buf_t *out, const tb_anthropic_plan_t *plan) {
    TB_JSON_IN_OBJECT (out, "thinking") {
        tb_json_add_cstring(out, "type", thinking_types[plan->thinking]);
        if (plan->thinking == TB_THINKING_BUDGETED)
            tb_json_add_uint(out, "budget_tokens", plan->budget);
        if (plan->thinking == TB_THINKING_ADAPTIVE && plan->options.shows_reasoning)
            tb_json_add_cstring(out, "display", "summarized");
    }
}

static void put_output_config(tb_translation_t *tr, tb_buf_t *out, const tb_options_t *options) {
    TB_JSON_IN_OBJECT (out, "output_config") {
        if (options->effort != TB_EFFORT_UNSET)
            tb_json_add_cstring(out, "effort", tb_effort_names[options->effort]);
        if (options->schema.len > 0) {
            TB_JSON_IN_OBJECT (out, "format") {
                tb_json_add_cstring(out, "type", "json_schema");
                tb_json_add_raw(out, "schema", tb_answer_schema_close(tr, options->schema));
            }
        }
        tb_encode_extra(out, tb_extra_member(tr->extra, "output_config"), NULL);
    }
}

void tb_anthropic_put_plan(tb_translation_t *tr, tb_buf_t *out, const tb_anthropic_plan_t *plan,
                           tb_name_rules_t name_rules) {
    const tb_options_t *options = &plan->options;
    const tb_json_t *thinking = tb_extra_member(tr->extra, "thinking");
    const bool has_config = options->effort != TB_EFFORT_UNSET || options->schema.len > 0;
    const tb_json_t *merged = has_config ? tb_extra_member(tr->extra, "output_config") : NULL;
    tb_options_put_sampling(out, options, "top_p");
    tb_options_put_stop_sequences(out, options, "stop_sequences");
    put_tool_choice(tr, out, options, name_rules);
    if (!thinking && plan->thinking != TB_THINKING_UNSET && !plan->omits_setting)
        put_thinking(out, plan);
    if (has_config)
        put_output_config(tr, out, options);
    TB_JSON_EACH_MEMBER (setting, tr->extra)
        if (setting != merged && !(setting == thinking && plan->omits_setting))
            tb_json_add_member(out, setting);
}
