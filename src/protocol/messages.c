/* Reads a request's history, system prompt and tools into the form that belongs to no protocol.
 * The result is shown to people and finds a request's conversation. It never reaches a provider, so
 * nothing is refused here: what has an unexpected shape becomes an unknown block. */
#include "core/buf.h"
#include "protocol/field.h"
#include "protocol/protocol.h"

typedef struct {
    tb_pool_t *pool;
    tb_fields_t fields;
    tb_sent_messages_t *messages;
} reader_t;

/* A member that is null counts as absent. */
static const tb_json_t *get(reader_t *reader, const tb_json_t *object, const char *name) {
    if (reader->fields.protocol != TB_PROTOCOL_GEMINI)
        return tb_json_get_given(object, name);
    return tb_field_given(&reader->fields, object, name);
}

static tb_str_t get_string(reader_t *reader, const tb_json_t *object, const char *name) {
    return tb_json_string(get(reader, object, name));
}

static tb_str_t text_or_json(const tb_json_t *value) {
    return tb_json_is(value, TB_JSON_STRING) ? value->string : tb_json_span(value);
}

/* ---- Building a message ---- */

static void add_message(reader_t *reader, const tb_sent_message_t *sent) {
    tb_sent_messages_t *list = reader->messages;
    if (list->count == list->capacity) {
        list->capacity = list->capacity ? 2 * list->capacity : 4;
        tb_sent_message_t *larger = TB_NEW(reader->pool, tb_sent_message_t, list->capacity);
        list->items =
            list->count ? memcpy(larger, list->items, list->count * sizeof(*sent)) : larger;
    }
    list->items[list->count++] = *sent;
}

static void add_block(reader_t *reader, tb_message_t *msg, tb_block_t block) {
    msg->blocks = tb_pool_grow(reader->pool, msg->blocks, msg->block_count, sizeof(block));
    msg->blocks[msg->block_count++] = block;
}

static void add_text(reader_t *reader, tb_message_t *msg, tb_str_t text) {
    add_block(reader, msg, (tb_block_t){TB_TEXT, .data = text});
}

static void add_unknown(reader_t *reader, tb_message_t *msg, tb_str_t type, const tb_json_t *part) {
    add_block(reader, msg, (tb_block_t){TB_BLOCK_UNKNOWN, part->span, .media_type = type});
}

static void add_call(reader_t *reader, tb_message_t *msg, tb_tool_call_t call) {
    msg->calls = tb_pool_grow(reader->pool, msg->calls, msg->call_count, sizeof(call));
    msg->calls[msg->call_count++] = call;
}

static tb_sent_message_t begin_message(reader_t *reader, const tb_json_t *item) {
    const tb_str_t role = get_string(reader, item, "role");
    const bool is_answer = tb_str_is(role, "assistant") || tb_str_is(role, "model");
    return (tb_sent_message_t){.msg.role = is_answer ? TB_ASSISTANT : TB_USER,
                               .is_system =
                                   tb_str_is(role, "system") || tb_str_is(role, "developer")};
}

/* Adds what has been gathered, if anything, and starts again with the same role. */
static void flush(reader_t *reader, tb_sent_message_t *sent) {
    if (sent->msg.block_count > 0 || sent->msg.call_count > 0)
        add_message(reader, sent);
    sent->msg = (tb_message_t){.role = sent->msg.role};
}

/* ---- Parts ---- */

static void read_part(reader_t *reader, tb_message_t *msg, const tb_json_t *part) {
    static const char *const texts[] = {"text", "input_text", "output_text", NULL};
    static const char *const thoughts[] = {"thinking", "redacted_thinking", "reasoning", NULL};
    const tb_str_t type = get_string(reader, part, "type");
    if (part->type == TB_JSON_STRING)
        add_text(reader, msg, part->string);
    else if (tb_str_is_one_of(type, texts))
        add_text(reader, msg, get_string(reader, part, "text"));
    else if (tb_str_is(type, "refusal"))
        add_text(reader, msg, get_string(reader, part, "refusal"));
    else if (!tb_str_is_one_of(type, thoughts))
        add_unknown(reader, msg, type, part);
}

static void read_content(reader_t *reader, tb_message_t *msg, const tb_json_t *content) {
    TB_EACH_OF (part, content)
        read_part(reader, msg, part);
}

/* ---- Anthropic's Messages ---- */

static void read_anthropic_result(reader_t *reader, const tb_json_t *block) {
    tb_sent_message_t result = {.msg = {TB_TOOL,
                                        .call_id = get_string(reader, block, "tool_use_id"),
                                        .is_error = tb_json_get_bool(block, "is_error")}};
    read_content(reader, &result.msg, get(reader, block, "content"));
    add_message(reader, &result);
}

static void read_anthropic_block(reader_t *reader, tb_sent_message_t *sent,
                                 const tb_json_t *block) {
    const tb_str_t type = get_string(reader, block, "type");
    if (tb_str_is(type, "tool_use")) {
        add_call(reader, &sent->msg,
                 (tb_tool_call_t){get_string(reader, block, "id"),
                                  get_string(reader, block, "name"),
                                  .input = tb_json_get_span(block, "input")});
    } else if (tb_str_is(type, "tool_result")) {
        flush(reader, sent);
        read_anthropic_result(reader, block);
    } else {
        read_part(reader, &sent->msg, block);
    }
}

static void read_anthropic_item(reader_t *reader, const tb_json_t *item) {
    tb_sent_message_t sent = begin_message(reader, item);
    const tb_json_t *content = get(reader, item, "content");
    TB_EACH_OF (block, content)
        read_anthropic_block(reader, &sent, block);
    flush(reader, &sent);
}

/* ---- OpenAI's Chat ---- */

static void read_chat_call(reader_t *reader, tb_message_t *msg, tb_str_t id,
                           const tb_json_t *call) {
    const tb_json_t *input = get(reader, call, "arguments");
    add_call(reader, msg,
             (tb_tool_call_t){id, get_string(reader, call, "name"),
                              .input = text_or_json(input ? input : get(reader, call, "input"))});
}

static void read_chat_item(reader_t *reader, const tb_json_t *item) {
    tb_sent_message_t sent = begin_message(reader, item);
    const tb_str_t role = get_string(reader, item, "role");
    if (tb_str_is(role, "tool") || tb_str_is(role, "function"))
        sent.msg = (tb_message_t){TB_TOOL, .call_id = get_string(reader, item, "tool_call_id")};
    read_content(reader, &sent.msg, get(reader, item, "content"));
    if (get_string(reader, item, "refusal").len > 0)
        add_text(reader, &sent.msg, get_string(reader, item, "refusal"));
    TB_JSON_EACH_ITEM (call, get(reader, item, "tool_calls")) {
        const tb_json_t *function = get(reader, call, "function");
        read_chat_call(reader, &sent.msg, get_string(reader, call, "id"),
                       function ? function : get(reader, call, "custom"));
    }
    if (get(reader, item, "function_call"))
        read_chat_call(reader, &sent.msg, TB_STR(""), get(reader, item, "function_call"));
    add_message(reader, &sent);
}

/* ---- OpenAI's Responses ---- */

/* A call of a built-in tool, such as `shell_call`, has no name but its type. */
static void read_responses_call(reader_t *reader, tb_message_t *msg, const tb_json_t *item,
                                tb_str_t tool_type) {
    static const char *const input_keys[] = {"arguments", "input", "action", "actions",
                                             "operation"};
    const tb_json_t *input = NULL;
    for (size_t i = 0; !input && i < TB_COUNT(input_keys); i++)
        input = get(reader, item, input_keys[i]);
    const tb_str_t name = get_string(reader, item, "name");
    add_call(reader, msg,
             (tb_tool_call_t){get_string(reader, item, "call_id"), name.len ? name : tool_type,
                              .input = text_or_json(input)});
}

static void read_responses_item(reader_t *reader, const tb_json_t *item) {
    const tb_str_t type = get_string(reader, item, "type");
    if (tb_str_is(type, "reasoning"))
        return;
    tb_sent_message_t sent = begin_message(reader, item);
    sent.item_id = get_string(reader, item, "id");
    tb_str_t call_id = get_string(reader, item, "call_id");
    if (call_id.len == 0 && tb_str_is(type, "local_shell_call_output"))
        call_id = sent.item_id;
    /* Any other call with no id is one that the provider ran. */
    const bool is_agents = call_id.len > 0 || tb_str_starts(type, "function_call") ||
                           tb_str_starts(type, "custom_tool_call");
    tb_str_t stem = type;
    if (tb_str_is(type, "message") || (type.len == 0 && get(reader, item, "role"))) {
        read_content(reader, &sent.msg, get(reader, item, "content"));
    } else if (tb_str_take_end(&stem, "_call")) {
        sent.msg.role = TB_ASSISTANT;
        if (is_agents)
            read_responses_call(reader, &sent.msg, item, stem);
        else
            add_unknown(reader, &sent.msg, type, item);
    } else if (tb_str_take_end(&stem, "_output") && is_agents) {
        sent.msg = (tb_message_t){TB_TOOL, .call_id = call_id};
        const tb_json_t *output = get(reader, item, "output");
        read_content(reader, &sent.msg, output ? output : item);
    } else {
        read_part(reader, &sent.msg, item);
    }
    add_message(reader, &sent);
}

/* ---- Gemini ---- */

/* A part has no type. It is named by its member that is an object, such as `inlineData`. */
static tb_str_t gemini_part_type(const tb_json_t *part) {
    TB_JSON_EACH_MEMBER (member, part)
        if (member->type == TB_JSON_OBJECT)
            return member->key;
    return TB_STR("");
}

static void read_gemini_result(reader_t *reader, const tb_json_t *response) {
    tb_sent_message_t result = {.msg = {TB_TOOL, .call_id = get_string(reader, response, "id")},
                                .tool = get_string(reader, response, "name")};
    const tb_json_t *value = get(reader, response, "response");
    const tb_json_t *only = tb_json_first_member(value);
    /* Most agents wrap a tool's text as {"output": TEXT} or {"error": TEXT}. */
    const bool is_wrapped = only && !only->next && only->type == TB_JSON_STRING &&
                            (tb_str_is(only->key, "output") || tb_str_is(only->key, "error"));
    result.msg.is_error = tb_json_get_given(value, "error") != NULL;
    add_text(reader, &result.msg, text_or_json(is_wrapped ? only : value));
    TB_JSON_EACH_ITEM (part, get(reader, response, "parts"))
        add_unknown(reader, &result.msg, gemini_part_type(part), part);
    add_message(reader, &result);
}

static void read_gemini_part(reader_t *reader, tb_sent_message_t *sent, const tb_json_t *part) {
    const tb_json_t *call = get(reader, part, "functionCall");
    const tb_json_t *response = get(reader, part, "functionResponse");
    const tb_json_t *text = part->type == TB_JSON_STRING ? part : get(reader, part, "text");
    if (call) {
        add_call(reader, &sent->msg,
                 (tb_tool_call_t){get_string(reader, call, "id"), get_string(reader, call, "name"),
                                  .input = tb_json_span(get(reader, call, "args"))});
    } else if (response) {
        flush(reader, sent);
        read_gemini_result(reader, response);
    } else if (tb_json_get_bool(part, "thought")) {
        return;
    } else if (text) {
        add_text(reader, &sent->msg, text_or_json(text));
    } else if (gemini_part_type(part).len > 0 || !get(reader, part, "thoughtSignature")) {
        add_unknown(reader, &sent->msg, gemini_part_type(part), part);
    }
}

static void read_gemini_item(reader_t *reader, const tb_json_t *item) {
    tb_sent_message_t sent = begin_message(reader, item);
    const tb_json_t *parts = get(reader, item, "parts");
    TB_EACH_OF (part, parts)
        read_gemini_part(reader, &sent, part);
    flush(reader, &sent);
}

/* ---- A whole request ---- */

/* An input that is a text, or a list of tokens. */
static void read_bare_item(reader_t *reader, const tb_json_t *item) {
    tb_sent_message_t sent = {.msg.role = TB_USER};
    if (item->type == TB_JSON_ARRAY)
        add_unknown(reader, &sent.msg, TB_STR("tokens"), item);
    else
        read_part(reader, &sent.msg, item);
    add_message(reader, &sent);
}

static const struct {
    const char *history, *system;
    void (*read_item)(reader_t *reader, const tb_json_t *item);
} shapes[TB_PROTOCOLS] = {
    [TB_PROTOCOL_MESSAGES] = {"messages", "system", read_anthropic_item},
    [TB_PROTOCOL_CHAT] = {"messages", NULL, read_chat_item},
    [TB_PROTOCOL_RESPONSES] = {"input", "instructions", read_responses_item},
    [TB_PROTOCOL_EMBEDDINGS] = {"input", NULL, read_bare_item},
    [TB_PROTOCOL_GEMINI] = {"contents", "systemInstruction", read_gemini_item},
};

static void read_item(reader_t *reader, const tb_json_t *item) {
    if (item->type == TB_JSON_OBJECT)
        shapes[reader->fields.protocol].read_item(reader, item);
    else
        read_bare_item(reader, item);
}

static reader_t begin_reader(tb_pool_t *pool, const tb_api_request_t *request) {
    return (reader_t){pool, .fields.protocol = tb_endpoints[request->endpoint].protocol};
}

/* Gemini's countTokens may wrap a whole request. */
static const tb_json_t *get_field(reader_t *reader, const tb_api_request_t *request,
                                  const char *name) {
    const tb_json_t *inner = request->endpoint == TB_ENDPOINT_GEMINI_COUNT
                                 ? get(reader, request->root, "generateContentRequest")
                                 : NULL;
    return name ? get(reader, inner ? inner : request->root, name) : NULL;
}

void tb_protocol_read_item(tb_pool_t *pool, tb_protocol_t protocol, const tb_json_t *item,
                           tb_sent_messages_t *messages) {
    if (item)
        read_item(&(reader_t){pool, .fields.protocol = protocol, .messages = messages}, item);
}

void tb_api_request_messages(tb_pool_t *pool, const tb_api_request_t *request,
                             tb_sent_messages_t *messages) {
    reader_t reader = begin_reader(pool, request);
    reader.messages = messages;
    const tb_json_t *history = get_field(&reader, request, shapes[reader.fields.protocol].history);
    if (tb_json_is(tb_json_first_item(history), TB_JSON_NUMBER)) {
        read_bare_item(&reader, history);
        return;
    }
    TB_EACH_OF (item, history)
        read_item(&reader, item);
}

tb_str_t tb_api_request_system(tb_pool_t *pool, const tb_api_request_t *request) {
    reader_t reader = begin_reader(pool, request);
    const tb_json_t *system = get_field(&reader, request, shapes[reader.fields.protocol].system);
    const tb_json_t *parts = get(&reader, system, "parts");
    if (!parts)
        parts = system;
    tb_buf_t joined = {0};
    TB_EACH_OF (part, parts) {
        const tb_str_t text =
            part->type == TB_JSON_STRING ? part->string : get_string(&reader, part, "text");
        if (joined.len > 0 && text.len > 0)
            tb_buf_puts(&joined, "\n\n");
        tb_buf_add(&joined, text);
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&joined));
    tb_buf_free(&joined);
    return text;
}

/* ---- Tools ---- */

typedef struct {
    tb_str_t *items;
    size_t count;
} names_t;

static void add_name(reader_t *reader, names_t *names, tb_str_t name) {
    if (name.len == 0)
        return;
    names->items = tb_pool_grow(reader->pool, names->items, names->count, sizeof(name));
    names->items[names->count++] = name;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void add_tool_names(reader_t *reader, names_t *names, const tb_json_t *tools) {
    TB_EACH_OF (tool, tools) {
        if (tb_str_is(tb_json_get_string(tool, "type"), "namespace"))
            add_tool_names(reader, names, get(reader, tool, "tools"));
        else
            add_name(reader, names, tb_tool_name(&reader->fields, tool));
    }
}

static void add_gemini_tool_names(reader_t *reader, names_t *names, const tb_json_t *tool) {
    const tb_json_t *functions = get(reader, tool, "functionDeclarations");
    TB_JSON_EACH_MEMBER (member, tool) {
        if (member == functions)
            add_tool_names(reader, names, functions);
        else if (member->type != TB_JSON_NULL)
            add_name(reader, names, member->key);
    }
}

tb_str_t *tb_api_request_tool_names(tb_pool_t *pool, const tb_api_request_t *request,
                                    size_t *count) {
    reader_t reader = begin_reader(pool, request);
    names_t names = {0};
    const tb_json_t *tools = get_field(&reader, request, "tools");
    if (reader.fields.protocol == TB_PROTOCOL_GEMINI) {
        TB_EACH_OF (tool, tools)
            add_gemini_tool_names(&reader, &names, tool);
    } else {
        add_tool_names(&reader, &names, tools);
        add_tool_names(&reader, &names, get_field(&reader, request, "functions"));
        TB_JSON_EACH_ITEM (item, get_field(&reader, request, "input"))
            if (tb_str_is(tb_json_get_string(item, "type"), "additional_tools"))
                add_tool_names(&reader, &names, get(&reader, item, "tools"));
    }
    *count = names.count;
    return names.items;
}
