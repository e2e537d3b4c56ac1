#include "provider/responses_options.h"

#include "conf/extra.h"
#include "provider/answer_schema.h"
#include "provider/encode.h"
#include "provider/options.h"

#define OUTPUT_TOKENS_MIN 16

static uint32_t token_limit(tb_translation_t *tr, const tb_options_t *options) {
    if (tb_encode_token_limit(tr, options) < OUTPUT_TOKENS_MIN) {
        tr->token_limit = OUTPUT_TOKENS_MIN;
        tb_encode_note(tr, "max_tokens was raised to %d, the least that Responses takes",
                       OUTPUT_TOKENS_MIN);
    }
    return tr->token_limit;
}

/* "auto" is the default. */
static void put_tool_choice(tb_translation_t *tr, tb_buf_t *out, const tb_options_t *options,
                            tb_name_rules_t name_rules) {
    if (options->tool_choice == TB_CHOICE_NONE)
        tb_json_add_cstring(out, "tool_choice", "none");
    if (options->tool_choice == TB_CHOICE_ANY)
        tb_json_add_cstring(out, "tool_choice", "required");
    if (options->tool_choice == TB_CHOICE_TOOL) {
        TB_JSON_IN_OBJECT (out, "tool_choice") {
            tb_json_add_cstring(out, "type", "function");
            tb_json_add_string(out, "name",
                               tb_tool_name_legalize(tr->pool, options->tool_name, name_rules));
        }
    }
    if (options->allows_one_call)
        tb_json_add_bool(out, "parallel_tool_calls", false);
}

/* This function and the next join the options to `setting`, the member of `extra` that has the same
 * name. They return false if the options have nothing to add, and nothing was written. */
static bool put_text(tb_translation_t *tr, tb_buf_t *out, const tb_options_t *options,
                     const tb_json_t *setting) {
    if (options->schema.len == 0 && !options->wants_any_object)
        return false;
    TB_JSON_IN_OBJECT (out, "text") {
        TB_JSON_IN_OBJECT (out, "format") {
            tb_json_add_cstring(out, "type", options->schema.len ? "json_schema" : "json_object");
            if (options->schema.len > 0) {
                tb_json_add_cstring(out, "name", "answer");
                tb_json_add_raw(out, "schema", options->schema);
                tb_json_add_bool(out, "strict", tb_answer_schema_is_strict(tr, options->schema));
            }
        }
        tb_encode_extra(out, setting, NULL);
    }
    return true;
}

static bool put_reasoning(tb_buf_t *out, tb_effort_t effort, bool asks_for_summary,
                          const tb_json_t *setting) {
    if (effort == TB_EFFORT_UNSET && !asks_for_summary)
        return false;
    TB_JSON_IN_OBJECT (out, "reasoning") {
        if (effort != TB_EFFORT_UNSET)
            tb_json_add_cstring(out, "effort", tb_effort_names[effort]);
        if (asks_for_summary)
            tb_json_add_cstring(out, "summary", "auto");
        tb_encode_extra(out, setting, NULL);
    }
    return true;
}

void tb_responses_put_options(tb_translation_t *tr, tb_buf_t *out,
                              const tb_assignment_t *assignment, tb_name_rules_t name_rules) {
    const tb_json_t *text = tb_extra_member(tr->extra, "text");
    const tb_json_t *reasoning = tb_extra_member(tr->extra, "reasoning");
    const tb_option_rules_t rules = {
        .model = tb_model_traits(tr->target->model),
        .sampling = tr->extra,
        .tool_choice = tb_extra_member(tr->extra, "tool_choice"),
        .one_call = tb_extra_member(tr->extra, "parallel_tool_calls"),
        .format = tb_extra_member(text, "format"),
        .effort = tb_extra_member(reasoning, "effort"),
    };
    const tb_options_t options = tb_options_fit(tr, assignment, &rules);
    const bool can_reason = rules.model.efforts != 0;
    const bool has_optional_fields = !(assignment->cutbacks & TB_NO_OPTIONAL_FIELDS);
    const bool wants_summary = options.shows_reasoning && can_reason &&
                               options.effort != TB_EFFORT_NONE &&
                               !tb_extra_member(reasoning, "summary");
    if (wants_summary && !has_optional_fields)
        tb_options_note_left_out(tr, "the summary of the reasoning",
                                 "the provider has refused an optional field");

    tb_json_add_uint(out, "max_output_tokens", token_limit(tr, &assignment->options));
    if (!tb_extra_member(tr->extra, "store"))
        tb_json_add_bool(out, "store", false);
    if (can_reason && has_optional_fields && !tb_extra_member(tr->extra, "include"))
        tb_json_add_raw(out, "include", TB_STR("[\"reasoning.encrypted_content\"]"));
    tb_options_put_sampling(out, &options, "top_p");
    put_tool_choice(tr, out, &options, name_rules);
    const bool has_text = put_text(tr, out, &options, text);
    const bool has_reasoning =
        put_reasoning(out, options.effort, wants_summary && has_optional_fields, reasoning);
    TB_JSON_EACH_MEMBER (setting, tr->extra)
        if (!(setting == text && has_text) && !(setting == reasoning && has_reasoning))
            tb_json_add_member(out, setting);
}
