#include "sidecar/params.h"

#include "history/limits.h"
#include "history/options_json.h"

static bool get_text(const tb_source_t *params, const char *key, tb_str_t *text) {
    *text = tb_source_text(params, key);
    return !tb_json_get_given(params->json, key) ||
           tb_json_is(tb_json_get_given(params->json, key), TB_JSON_STRING) ||
           tb_fail(params->err, "\"%s\" is not a string", key);
}

static bool check_flag(const tb_source_t *params, const char *key) {
    const tb_json_t *flag = tb_json_get_given(params->json, key);
    return !flag || tb_json_is(flag, TB_JSON_BOOL) ||
           tb_fail(params->err, "\"%s\" is not true or false", key);
}

static bool get_messages(const tb_source_t *params, tb_request_t *request) {
    const tb_json_t *list;
    if (!tb_source_list(params, "messages", &list))
        return false;
    if (!list)
        return tb_fail(params->err, "\"messages\" is missing, though it may be []");
    if (tb_json_item_count(list) > TB_MESSAGES_MAX)
        return tb_fail(params->err, "\"messages\" has more than the limit of %d", TB_MESSAGES_MAX);
    request->messages = TB_NEW(params->pool, tb_message_t, tb_json_item_count(list));
    TB_JSON_EACH_ITEM (item, list) {
        const size_t i = request->message_count++;
        if (!tb_message_get(&(tb_source_t){params->pool, item, params->err}, &request->messages[i]))
            return tb_fail(params->err, "messages[%zu]: %s", i, params->err->text);
    }
    return true;
}

static bool get_options(const tb_source_t *params, tb_options_t *options) {
    const tb_json_t *json = tb_json_get_given(params->json, "options");
    if (json && !tb_json_is(json, TB_JSON_OBJECT))
        return tb_fail(params->err, "\"options\" is not an object");
    return tb_options_get(params->pool, json, options, params->err) ||
           tb_fail(params->err, "options.%s", params->err->text);
}

static const char *find_unsupported_field(const tb_json_t *params) {
    if (tb_json_get_given(params, "role"))
        return "role";
    return tb_json_get_given(params, "correlation_id") ? "correlation_id" : NULL;
}

bool tb_params_get_turn(const tb_source_t *params, tb_request_t *request) {
    *request = (tb_request_t){.has_system = tb_json_get_given(params->json, "system") != NULL,
                              .has_tools = tb_json_get_given(params->json, "tools") != NULL,
                              .finish = tb_json_get_bool(params->json, "finish"),
                              .unsupported_field = find_unsupported_field(params->json)};
    const bool ok = get_text(params, "system", &request->system) &&
                    get_text(params, "agent", &request->agent) &&
                    get_text(params, "reply_to", &request->reply_to) &&
                    get_text(params, "request_id", &request->request_id) &&
                    check_flag(params, "finish") && check_flag(params, "usage") &&
                    tb_tools_get(params, &request->tools, &request->tool_count) &&
                    get_options(params, &request->options) && get_messages(params, request);
    return ok || tb_fail(params->err, "%s; see tightbeam-socket(7)", params->err->text);
}
