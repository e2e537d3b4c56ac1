#include "protocol/translator.h"

static void read_request(tb_translator_t *translator, const tb_relay_request_t *relay) {
    const tb_json_t *root = translator->root;
    tb_translated_request_t *out = translator->out;
    tb_translate_options(translator);
    const tb_json_t *tools = tb_translator_get(translator, root, "tools", TB_JSON_ARRAY);
    if (translator->protocol == TB_PROTOCOL_CHAT) {
        const tb_json_t *functions =
            tb_translator_get(translator, root, "functions", TB_JSON_ARRAY);
        out->has_legacy_functions = tb_json_first_item(functions) && !tb_json_first_item(tools);
        out->wants_usage = tb_json_get_bool(tb_json_get(root, "stream_options"), "include_usage");
        tb_translate_tools(translator, functions);
    }
    tb_translate_tools(translator, tools);
    tb_translate_history(translator, relay);
    if (translator->provider_tool && out->assignment.tool_count == 0)
        tb_translator_refuse(translator, translator->provider_tool,
                             "a request whose only tools are run by the provider",
                             "send a tool that the agent runs");
    tb_translate_tool_choice(translator);
    const tb_options_t options = out->assignment.options;
    tb_err_t err;
    if (!tb_options_check(translator->pool, &options, &out->assignment.options, &err))
        tb_translator_reject(translator, root, "%s", err.text);
}

bool tb_translate_request(tb_pool_t *pool, const tb_relay_request_t *relay,
                          tb_translated_request_t *translated, tb_api_error_t *error) {
    *translated = (tb_translated_request_t){0};
    const tb_protocol_t protocol = tb_endpoints[relay->endpoint].protocol;
    if (protocol == TB_PROTOCOL_EMBEDDINGS || protocol == TB_PROTOCOL_GEMINI) {
        *error = (tb_api_error_t){.status = 400, .code = "not_translatable"};
        return tb_fail(&error->cause,
                       "a request in the protocol \"%s\" is not translated; use a model that "
                       "speaks that protocol",
                       tb_protocol_names[protocol]);
    }
    if (!tb_api_request_read(pool, relay->endpoint, relay->body, &translated->request, error))
        return false;
    tb_translator_t translator = {pool, protocol, translated->request.root,
                                  tb_review_begin(&translated->request, error), .out = translated};
    read_request(&translator, relay);

    tb_buf_t notes = {0};
    tb_buf_puts(&notes, "[");
    const bool ok = tb_review_end(translator.review, NULL, &notes);
    if (notes.len > 1)
        translated->notes = tb_pool_printf(pool, "%.*s]", TB_FMT(tb_buf_str(&notes)));
    tb_buf_free(&notes);
    return ok;
}
