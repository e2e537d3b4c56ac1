#include "protocol/reasoning.h"

#include "json/edit.h"
#include "json/json.h"

/* An item of the request's history. */
typedef struct {
    const tb_json_t *json;
    size_t first_message; /* Its own first message or, if it has none, the next item's. */
    bool keeps_reasoning;
} item_t;

typedef struct {
    tb_json_edits_t edits;
    size_t removed;
} filter_t;

static bool is_unsigned(const tb_json_t *reasoning) {
    return tb_str_has(tb_json_get_string(reasoning, "signature"), TB_UNSIGNED_REASONING) ||
           tb_str_has(tb_json_get_string(reasoning, "id"), TB_UNSIGNED_REASONING);
}

static void take_out(filter_t *filter, const tb_json_t *value) {
    if (!value)
        return;
    tb_json_edit_remove(&filter->edits, value);
    filter->removed++;
}

/* ---- Messages ---- */

static bool is_thinking(const tb_json_t *block) {
    const tb_str_t type = tb_json_get_string(block, "type");
    return tb_str_is(type, "thinking") || tb_str_is(type, "redacted_thinking");
}

static bool stays(const item_t *item, const tb_json_t *block) {
    return !is_thinking(block) || (item->keeps_reasoning && !is_unsigned(block));
}

static void filter_messages_item(filter_t *filter, const item_t *item) {
    const tb_json_t *content = tb_json_get(item->json, "content");
    bool is_empty = tb_json_first_item(content) != NULL;
    TB_JSON_EACH_ITEM (block, content) {
        is_empty = is_empty && !stays(item, block);
        if (!stays(item, block))
            take_out(filter, block);
    }
    if (is_empty)
        take_out(filter, item->json);
}

static bool has_result(const tb_json_t *message) {
    TB_JSON_EACH_ITEM (block, tb_json_get(message, "content"))
        if (tb_str_is(tb_json_get_string(block, "type"), "tool_result"))
            return true;
    return false;
}

/* The answer that began the tool loop in which the request is, or `count` if it is in none. */
static size_t find_loop_start(const item_t *items, size_t count) {
    size_t start = count;
    for (size_t i = count; i-- > 0;) {
        const tb_str_t role = tb_json_get_string(items[i].json, "role");
        if (tb_str_is(role, "assistant"))
            start = i;
        else if (tb_str_is(role, "user") && !has_result(items[i].json))
            break;
    }
    return start;
}

/* With a thinking budget, Anthropic wants a tool loop to begin with thinking. A loop that another
 * model began goes on without any, and so without the setting that clears old thinking. */
static void fit_thinking_budget(filter_t *filter, const tb_json_t *root, item_t *items,
                                size_t count, tb_buf_t *changes) {
    const tb_json_t *thinking = tb_json_get(root, "thinking");
    const size_t start = find_loop_start(items, count);
    if (!tb_str_is(tb_json_get_string(thinking, "type"), "enabled") || start == count)
        return;
    const tb_json_t *first = tb_json_first_item(tb_json_get(items[start].json, "content"));
    if (is_thinking(first) ? stays(&items[start], first) : items[start].keeps_reasoning)
        return;
    for (size_t i = start; i < count; i++)
        items[i].keeps_reasoning = false;
    tb_json_edit_remove(&filter->edits, thinking);
    TB_JSON_EACH_ITEM (edit, tb_json_get(tb_json_get(root, "context_management"), "edits"))
        if (tb_str_starts(tb_json_get_string(edit, "type"), "clear_thinking"))
            tb_json_edit_remove(&filter->edits, edit);
    tb_json_add_cstring(changes, NULL,
                        "thinking turned off, since another model began this tool loop");
}

/* ---- The other protocols ---- */

/* The members in which compatible servers put signed or encrypted reasoning. */
static void filter_chat_item(filter_t *filter, const item_t *item) {
    if (item->keeps_reasoning)
        return;
    take_out(filter, tb_json_get(item->json, "reasoning_details"));
    take_out(filter, tb_json_get(item->json, "thinking_blocks"));
    take_out(filter, tb_json_get(item->json, "extra_content"));
    TB_JSON_EACH_ITEM (call, tb_json_get(item->json, "tool_calls"))
        take_out(filter, tb_json_get(call, "extra_content"));
}

/* OpenAI refuses an item whose id ties it to reasoning that is missing. */
static void filter_responses_item(filter_t *filter, const item_t *item) {
    const tb_str_t type = tb_json_get_string(item->json, "type");
    const tb_json_t *id = tb_json_get(item->json, "id");
    if (tb_str_is(type, "reasoning") && (!item->keeps_reasoning || is_unsigned(item->json)))
        take_out(filter, item->json);
    else if (id && !item->keeps_reasoning &&
             (tb_str_is(type, "message") || tb_str_is(type, "function_call") ||
              tb_str_is(type, "custom_tool_call")))
        tb_json_edit_remove(&filter->edits, id);
}

static void filter_gemini_item(filter_t *filter, const item_t *item) {
    if (item->keeps_reasoning)
        return;
    TB_JSON_EACH_ITEM (part, tb_json_get(item->json, "parts")) {
        const bool is_call =
            tb_json_get(part, "functionCall") || tb_json_get(part, "function_call");
        TB_JSON_EACH_MEMBER (member, part) {
            if (!tb_str_is(member->key, "thoughtSignature") &&
                !tb_str_is(member->key, "thought_signature"))
                continue;
            take_out(filter, member);
            if (is_call)
                tb_json_edit_replace(&filter->edits, member, TB_STR("\"" TB_NO_SIGNATURE "\""));
        }
    }
}

/* ---- A whole request ---- */

static const struct {
    const char *history;
    void (*filter_item)(filter_t *filter, const item_t *item);
} shapes[TB_PROTOCOLS] = {
    [TB_PROTOCOL_MESSAGES] = {"messages", filter_messages_item},
    [TB_PROTOCOL_CHAT] = {"messages", filter_chat_item},
    [TB_PROTOCOL_RESPONSES] = {"input", filter_responses_item},
    [TB_PROTOCOL_GEMINI] = {"contents", filter_gemini_item},
};

/* Reasoning that is an item of its own belongs to the answer that follows it, or that it ends. */
static void judge_items(item_t *items, size_t count, const tb_carried_answer_t *answers,
                        const bool *keeps, size_t answer_count) {
    size_t at = 0;
    for (size_t i = 0; i < count; i++) {
        const bool has_message = items[i].first_message < items[i + 1].first_message;
        while (at < answer_count && answers[at].end + !has_message <= items[i].first_message)
            at++;
        const bool is_in_answer = at < answer_count && answers[at].first <= items[i].first_message;
        items[i].keeps_reasoning = is_in_answer ? keeps[at] : has_message;
    }
}

void tb_reasoning_filter(const tb_api_request_t *request, tb_keeps_reasoning_t *keeps, void *ctx,
                         tb_buf_t *body, tb_buf_t *changes) {
    const tb_protocol_t protocol = tb_endpoints[request->endpoint].protocol;
    if (!shapes[protocol].history)
        return;
    const tb_json_t *counted = tb_json_get(request->root, "generateContentRequest");
    const tb_json_t *history = tb_json_get(
        request->endpoint == TB_ENDPOINT_GEMINI_COUNT && counted ? counted : request->root,
        shapes[protocol].history);
    tb_pool_t *pool = tb_pool_new();
    item_t *items = TB_NEW(pool, item_t, tb_json_item_count(history) + 1);
    tb_sent_messages_t messages = {0};
    size_t count = 0, answer_count;
    TB_JSON_EACH_ITEM (json, history) {
        items[count++].json = json;
        tb_protocol_read_item(pool, protocol, json, &messages);
        items[count].first_message = messages.count;
    }
    const tb_carried_answer_t *answers =
        tb_answers_carried(pool, protocol, &messages, &answer_count);
    bool *verdicts = TB_NEW(pool, bool, answer_count);
    for (size_t i = 0; i < answer_count; i++)
        verdicts[i] = keeps(ctx, &answers[i], i);
    judge_items(items, count, answers, verdicts, answer_count);

    filter_t filter = {0};
    if (protocol == TB_PROTOCOL_MESSAGES)
        fit_thinking_budget(&filter, request->root, items, count, changes);
    for (size_t i = 0; i < count; i++)
        shapes[protocol].filter_item(&filter, &items[i]);
    if (filter.removed > 0)
        tb_json_add_cstring(changes, NULL, "reasoning removed that this model did not sign");
    if (filter.edits.count > 0)
        tb_json_edits_apply(&filter.edits, request->root, body);
    tb_json_edits_free(&filter.edits);
    tb_pool_free(pool);
}
