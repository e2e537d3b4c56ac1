#include "provider/responses_request.h"

#include "core/utf8.h"
#include "provider/openai_request.h"
#include "provider/responses_input.h"
#include "provider/responses_options.h"
#include "provider/strict_form.h"

static const tb_name_rules_t name_rules = {.max = 64};

/* Settings in `extra` have other names in the two protocols, and were written for Chat Completions
 * unless the operator has named Responses. */
bool tb_responses_is_chosen(const tb_translation_t *tr) {
    const tb_target_t *target = tr->target;
    return target->provider == &tb_provider_openai &&
           (target->protocols & 1U << TB_PROTOCOL_RESPONSES) &&
           (target->is_api_listed || !tr->extra);
}

/* Without "strict":false, OpenAI may make each optional argument a required one. */
static void put_tools(tb_translation_t *tr, tb_buf_t *out, const tb_assignment_t *assignment) {
    const tb_tool_rules_t rules = tb_openai_tool_rules(tr, assignment->cutbacks);
    for (size_t i = 0; i < assignment->tool_count; i++) {
        TB_JSON_IN_OBJECT (out, NULL) {
            tb_json_add_cstring(out, "type", "function");
            tb_encode_tool(tr, out, &assignment->tools[i], name_rules, rules, "parameters");
            tb_json_add_bool(out, "strict", false);
        }
    }
}

void tb_responses_request(tb_translation_t *tr, const tb_assignment_t *assignment,
                          tb_post_t *post) {
    const tb_target_t *target = tr->target;
    post->endpoint = TB_ENDPOINT_RESPONSES;
    if (assignment->cutbacks & TB_STRICT_FORM)
        assignment = tb_strict_form_no_system(tr->pool, tb_strict_form_ids(tr->pool, assignment));
    tb_buf_t *out = &post->body;
    TB_JSON_DOCUMENT (out) {
        tb_json_add_bool(out, "stream", true);
        tb_responses_put_options(tr, out, assignment, name_rules);
        tb_json_add_string(out, "model", target->model);
        if (assignment->tool_count > 0)
            TB_JSON_IN_ARRAY (out, "tools")
                put_tools(tr, out, assignment);
        if (!tb_utf8_blank(assignment->system))
            tb_json_add_string(out, "instructions", assignment->system);
        TB_JSON_IN_ARRAY (out, "input")
            tb_responses_put_input(tr, out, assignment, name_rules);
    }
}
