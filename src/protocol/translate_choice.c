#include "protocol/translator.h"

/* The name, as the model knows it, of the tool that a choice or one of its allowed tools means. */
static tb_str_t chosen_name(tb_translator_t *translator, const tb_json_t *choice) {
    const tb_str_t name = tb_tool_name(tb_review_fields(translator->review), choice);
    const tb_str_t full_name =
        tb_translate_tool_name(translator->pool, tb_json_get_string(choice, "namespace"), name);
    const tb_translated_request_t *out = translator->out;
    tb_str_t in_a_namespace = {0};
    for (size_t i = 0; i < out->assignment.tool_count; i++) {
        if (tb_str_eq(out->assignment.tools[i].name, full_name))
            return full_name;
        if (tb_str_eq(out->agent_tools[i].name, full_name))
            in_a_namespace = out->assignment.tools[i].name;
    }
    if (in_a_namespace.len == 0)
        tb_translator_reject(translator, choice,
                             "the tool \"%s\" is not one that this model is offered; choose one "
                             "of the request's tools that the agent runs",
                             tb_excerpt(name).text);
    return in_a_namespace;
}

static void keep_only(tb_translator_t *translator, const tb_json_t *allowed) {
    tb_translated_request_t *out = translator->out;
    tb_assignment_t *assignment = &out->assignment;
    bool *is_allowed = TB_NEW(translator->pool, bool, assignment->tool_count);
    TB_JSON_EACH_ITEM (tool, allowed) {
        const tb_str_t name = chosen_name(translator, tool);
        for (size_t i = 0; i < assignment->tool_count; i++)
            is_allowed[i] |= tb_str_eq(assignment->tools[i].name, name);
    }
    size_t kept = 0;
    for (size_t i = 0; i < assignment->tool_count; i++) {
        if (!is_allowed[i])
            continue;
        assignment->tools[kept] = assignment->tools[i];
        out->agent_tools[kept++] = out->agent_tools[i];
    }
    assignment->tool_count = kept;
}

static tb_tool_choice_t parse_mode(tb_str_t mode) {
    if (tb_str_is(mode, "auto"))
        return TB_CHOICE_AUTO;
    if (tb_str_is(mode, "none"))
        return TB_CHOICE_NONE;
    return tb_str_is(mode, "any") || tb_str_is(mode, "required") ? TB_CHOICE_ANY : TB_CHOICE_UNSET;
}

static void read_choice(tb_translator_t *translator, const tb_json_t *choice) {
    tb_options_t *options = &translator->out->assignment.options;
    const bool is_object = choice->type == TB_JSON_OBJECT;
    const tb_str_t type = is_object ? tb_json_get_string(choice, "type") : tb_json_string(choice);
    options->tool_choice = parse_mode(type);
    if (is_object && tb_str_is(type, "allowed_tools")) {
        const tb_json_t *inner = tb_json_get_given(choice, "allowed_tools");
        const tb_json_t *allowed = inner ? inner : choice;
        keep_only(translator, tb_json_get(allowed, "tools"));
        options->tool_choice = parse_mode(tb_json_get_string(allowed, "mode"));
    } else if (is_object && options->tool_choice == TB_CHOICE_UNSET) {
        options->tool_choice = TB_CHOICE_TOOL;
        options->tool_name = chosen_name(translator, choice);
    }
    if (options->tool_choice == TB_CHOICE_UNSET)
        tb_translator_reject(translator, choice,
                             "the choice is not known; send \"auto\", \"none\", \"%s\" or a tool",
                             translator->protocol == TB_PROTOCOL_MESSAGES ? "any" : "required");
    if (options->tool_choice == TB_CHOICE_ANY && translator->out->assignment.tool_count == 0)
        tb_translator_reject(translator, choice,
                             "a call is required, but there is no tool; send one, or remove this "
                             "field");
}

void tb_translate_tool_choice(tb_translator_t *translator) {
    const tb_json_t *root = translator->root;
    const tb_json_t *choice = tb_json_get_given(root, "tool_choice");
    if (!choice && translator->protocol == TB_PROTOCOL_CHAT)
        choice = tb_json_get_given(root, "function_call");
    if (choice)
        read_choice(translator, choice);
    const tb_json_t *parallel =
        tb_translator_get(translator, root, "parallel_tool_calls", TB_JSON_BOOL);
    tb_assignment_t *assignment = &translator->out->assignment;
    if (assignment->tool_count == 0)
        assignment->options.tool_choice = TB_CHOICE_UNSET;
    else
        assignment->options.allows_one_call = (parallel && !tb_json_is_true(parallel)) ||
                                              translator->out->has_legacy_functions ||
                                              tb_json_get_bool(choice, "disable_parallel_tool_use");
}
