#include "sidecar/params.h"

#include "history/limits.h"

static const json_t *member(const tb_source_t *params, const char *key) {
    const json_t *value = json_object_get(params->json, key);
    return json_is_null(value) ? NULL : value;
}

static bool get_text(const tb_source_t *params, const char *key, tb_str_t *text) {
    *text = tb_source_text(params, key);
    return !member(params, key) || json_is_string(member(params, key)) ||
           tb_fail(params->err, "\"%s\" is not a string", key);
}

static bool get_messages(const tb_source_t *params, tb_request_t *request) {
    const json_t *list;
    if (!tb_source_list(params, "messages", &list))
        return false;
    if (!member(params, "messages"))
        return tb_fail(params->err, "\"messages\" is missing, though it may be []");
    if (json_array_size(list) > TB_MESSAGES_MAX)
        return tb_fail(params->err, "\"messages\" has more than the limit of %d", TB_MESSAGES_MAX);
    request->messages =
        TB_NEW(params->pool, tb_message_t, request->message_count = json_array_size(list));
    tb_str_t items = tb_json_member(params->text, "messages");
    for (size_t i = 0; i < request->message_count; i++) {
        tb_source_t item = {params->pool, json_array_get(list, i), .err = params->err};
        tb_json_next_item(&items, &item.text);
        if (!tb_message_get(&item, &request->messages[i]))
            return tb_fail(params->err, "messages[%zu]: %s", i, params->err->text);
    }
    return true;
}

bool tb_params_get_turn(const tb_source_t *params, tb_request_t *request) {
    *request = (tb_request_t){.has_system = member(params, "system") != NULL,
                              .has_tools = member(params, "tools") != NULL,
                              .finish = json_is_true(member(params, "finish"))};
    const bool ok = get_text(params, "system", &request->system) &&
                    get_text(params, "agent", &request->agent) &&
                    get_text(params, "reply_to", &request->reply_to) &&
                    get_text(params, "request_id", &request->request_id) &&
                    (!member(params, "finish") || json_is_boolean(member(params, "finish")) ||
                     tb_fail(params->err, "\"finish\" is not true or false")) &&
                    tb_tools_get(params, &request->tools, &request->tool_count) &&
                    get_messages(params, request);
    return ok || tb_fail(params->err, "%s; see tightbeam-socket(7)", params->err->text);
}
