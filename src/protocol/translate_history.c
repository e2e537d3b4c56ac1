/* Reads a request's system prompt and history. messages.c reads each item, and
 * history/dialogue.h puts the messages into an order that every provider accepts. */
#include "core/utf8.h"
#include "history/answer_keys.h"
#include "history/dialogue.h"
#include "history/limits.h"
#include "protocol/translator.h"

/* Claude Code starts its system prompt with such a line, which can differ in every request. */
#define BILLING_LINE "x-anthropic-billing-header:"
#define SYSTEM_LABEL "[System message:]"
#define PREFILL_PROMPT                                                                             \
    "[Continue your last message from exactly where it stops. Do not repeat any of it.]"

typedef struct {
    tb_translator_t *translator;
    tb_pool_t *pool;
    tb_sent_messages_t sent;
    bool *is_setting; /* For each of `sent`: it only changed tools or options. */
    tb_buf_t system;
    tb_dialogue_item_t *items;
    size_t count;
} history_t;

/* ---- Reading the items ---- */

static const char *const roles[] = {"user", "assistant", "system", "developer", NULL};

static void check_role(tb_translator_t *translator, const tb_json_t *item) {
    static const char *const result_roles[] = {"tool", "function", NULL};
    const bool is_responses = translator->protocol == TB_PROTOCOL_RESPONSES;
    const tb_str_t role = tb_json_get_string(item, "role");
    if (tb_str_is_one_of(role, roles) || (is_responses && role.len == 0) ||
        (translator->protocol == TB_PROTOCOL_CHAT && tb_str_is_one_of(role, result_roles)))
        return;
    tb_translator_reject(translator, item,
                         "the message has no known role; send one such as \"user\" or "
                         "\"assistant\"");
}

static void read_calls(tb_translator_t *translator, const tb_json_t *item, tb_message_t *msg) {
    if (msg->call_count > 0 && msg->role != TB_ASSISTANT)
        tb_translator_reject(translator, item,
                             "only the assistant can call a tool; correct the message's role");
    const tb_json_t *source = NULL;
    if (translator->protocol == TB_PROTOCOL_RESPONSES)
        source = item;
    else if (translator->protocol == TB_PROTOCOL_CHAT)
        source = tb_json_first_item(tb_json_get(item, "tool_calls"));
    for (size_t i = 0; i < msg->call_count; i++) {
        msg->calls[i] = tb_translate_call(translator, msg->calls[i], source);
        source = source ? source->next : NULL;
    }
}

static void read_item(history_t *history, const tb_json_t *item) {
    tb_translator_t *translator = history->translator;
    check_role(translator, item);
    tb_translate_option_changes(translator, item);
    const tb_str_t role = tb_json_get_string(item, "role");
    if (tb_str_is_one_of(role, roles) && tb_json_get_given(item, "name"))
        tb_translator_leave_out(translator, "field", TB_STR("messages[].name"));
    const bool has_failed = tb_str_is(tb_json_get_string(item, "status"), "failed");
    size_t at = history->sent.count;
    tb_protocol_read_item(history->pool, translator->protocol, item, &history->sent);
    for (; at < history->sent.count; at++) {
        tb_message_t *msg = &history->sent.items[at].msg;
        const bool had_unknown = msg->block_count > 0 && msg->blocks[0].type == TB_BLOCK_UNKNOWN;
        tb_translate_content(translator, msg);
        read_calls(translator, item, msg);
        msg->is_error |= has_failed && msg->role == TB_TOOL;
        history->is_setting = tb_pool_grow(history->pool, history->is_setting, at, sizeof(bool));
        history->is_setting[at] = had_unknown && msg->role == TB_USER && msg->block_count == 0;
    }
}

static void read_items(history_t *history) {
    tb_translator_t *translator = history->translator;
    const bool is_responses = translator->protocol == TB_PROTOCOL_RESPONSES;
    const char *key = is_responses ? "input" : "messages";
    const tb_json_t *items = tb_json_get(translator->root, key);
    if (!is_responses || !tb_json_is(items, TB_JSON_STRING))
        items = tb_translator_get(translator, translator->root, key, TB_JSON_ARRAY);
    if (!items || (items->type == TB_JSON_ARRAY && items->length == 0))
        tb_translator_reject(translator, items ? items : translator->root,
                             "the request has no message; send at least one in \"%s\"", key);
    TB_EACH_OF (item, items)
        read_item(history, item);
}

/* ---- The system prompt ---- */

static void add_to_system(history_t *history, tb_str_t text) {
    tb_str_t line;
    if (history->system.len == 0 && tb_str_starts(text, BILLING_LINE) &&
        tb_str_next_line(&text, &line)) {
        tb_review_note(history->translator->review, "line", TB_STR("x-anthropic-billing-header"),
                       "it would defeat the prompt cache");
        while (tb_str_starts(text, "\n"))
            text = tb_str_skip(text, 1);
    }
    if (tb_utf8_blank(text))
        return;
    if (history->system.len > 0)
        tb_buf_puts(&history->system, "\n\n");
    tb_buf_add(&history->system, text);
}

static bool is_all_text(const tb_message_t *msg) {
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type != TB_TEXT)
            return false;
    return true;
}

static void check_system_field(tb_translator_t *translator) {
    const char *key = translator->protocol == TB_PROTOCOL_RESPONSES ? "instructions" : "system";
    const tb_json_t *parts = tb_json_get_given(translator->root, key);
    TB_EACH_OF (part, parts)
        if (part->type != TB_JSON_STRING && !tb_json_is(tb_json_get(part, "text"), TB_JSON_STRING))
            tb_translator_refuse(translator, part, "a system prompt that is not text",
                                 "send it as a message");
}

/* The system messages that open the history join the system prompt. Returns where they end. */
static size_t read_system(history_t *history) {
    tb_translated_request_t *out = history->translator->out;
    check_system_field(history->translator);
    add_to_system(history, tb_api_request_system(history->pool, &out->request));
    size_t at = 0;
    for (; at < history->sent.count; at++) {
        const tb_sent_message_t *sent = &history->sent.items[at];
        if (!history->is_setting[at] && !(sent->is_system && is_all_text(&sent->msg)))
            break;
        for (size_t i = 0; i < sent->msg.block_count; i++)
            add_to_system(history, sent->msg.blocks[i].data);
    }
    out->assignment.system = tb_pool_copy(history->pool, tb_buf_str(&history->system));
    tb_buf_free(&history->system);
    return at;
}

/* ---- The messages ---- */

static tb_message_t *add_message(history_t *history, tb_message_t msg) {
    history->items[history->count] = (tb_dialogue_item_t){.msg = msg};
    return &history->items[history->count++].msg;
}

static void add_block(history_t *history, tb_message_t *msg, tb_block_t block) {
    if (block.type == TB_TEXT && tb_utf8_blank(block.data))
        return;
    msg->blocks = tb_pool_grow(history->pool, msg->blocks, msg->block_count, sizeof(block));
    msg->blocks[msg->block_count++] = block;
}

/* A later system message stays in its place, as a user's. In the system prompt, it would change the
 * start of the request. */
static void add_other(history_t *history, size_t at) {
    const tb_sent_message_t *sent = &history->sent.items[at];
    tb_message_t msg = {sent->msg.role, .call_id = sent->msg.call_id,
                        .is_error = sent->msg.is_error};
    if (sent->is_system)
        add_block(history, &msg, (tb_block_t){TB_TEXT, .data = TB_STR(SYSTEM_LABEL)});
    for (size_t i = 0; i < sent->msg.block_count; i++)
        add_block(history, &msg, sent->msg.blocks[i]);
    if (!history->is_setting[at] && !(sent->is_system && msg.block_count == 1))
        add_message(history, msg);
}

static void add_calls(history_t *history, tb_message_t *answer, const tb_message_t *part) {
    tb_translator_t *translator = history->translator;
    if (answer->call_count + part->call_count > TB_CALLS_MAX) {
        tb_translator_reject(translator, translator->root,
                             "an answer in the history has more than %d calls; send fewer",
                             TB_CALLS_MAX);
        return;
    }
    for (size_t i = 0; i < part->call_count; i++) {
        answer->calls =
            tb_pool_grow(history->pool, answer->calls, answer->call_count, sizeof(tb_tool_call_t));
        answer->calls[answer->call_count++] = part->calls[i];
    }
}

/* A provider state refers to the answer's text as one run of bytes, however the agent split it. */
static void add_answer(history_t *history, const tb_carried_answer_t *carried, tb_str_t state) {
    tb_message_t *answer =
        add_message(history, (tb_message_t){TB_ASSISTANT, .provider_state = state});
    tb_buf_t text = {0};
    for (size_t at = carried->first; at < carried->end; at++) {
        const tb_sent_message_t *sent = &history->sent.items[at];
        if (sent->is_system) {
            add_other(history, at);
            continue;
        }
        for (size_t i = 0; i < sent->msg.block_count; i++) {
            if (state.len > 0)
                tb_buf_add(&text, sent->msg.blocks[i].data);
            else
                add_block(history, answer, sent->msg.blocks[i]);
        }
        add_calls(history, answer, &sent->msg);
    }
    add_block(history, answer,
              (tb_block_t){TB_TEXT, .data = tb_pool_copy(history->pool, tb_buf_str(&text))});
    tb_buf_free(&text);
}

static void add_messages(history_t *history, size_t at, const tb_relay_request_t *relay) {
    size_t answer_count, next_state = 0;
    const tb_carried_answer_t *answers = tb_answers_carried(
        history->pool, history->translator->protocol, &history->sent, &answer_count);
    tb_str_t previous = {0};
    for (size_t i = 0; i < answer_count; i++) {
        while (at < answers[i].first)
            add_other(history, at++);
        tb_str_t state = {0};
        if (next_state < relay->state_count && relay->states[next_state].answer == i)
            state = relay->states[next_state++].state;
        /* An agent that puts each result right after its call splits one answer into several. */
        add_answer(history, &answers[i], tb_str_eq(state, previous) ? TB_STR("") : state);
        previous = state;
        at = answers[i].end;
    }
    while (at < history->sent.count)
        add_other(history, at++);
}

/* Only in Messages is a last message of the assistant's the start of the answer. */
static void prompt_after_prefill(history_t *history) {
    const tb_message_t *last = history->count ? &history->items[history->count - 1].msg : NULL;
    if (history->translator->protocol != TB_PROTOCOL_MESSAGES || !last ||
        last->role != TB_ASSISTANT || last->call_count > 0)
        return;
    if (last->block_count == 0) {
        history->count--;
        return;
    }
    add_block(history, add_message(history, (tb_message_t){.role = TB_USER}),
              (tb_block_t){TB_TEXT, .data = TB_STR(PREFILL_PROMPT)});
    tb_review_note(history->translator->review, "prefill", TB_STR("of the answer"),
                   "the model is asked to continue it instead");
}

void tb_translate_history(tb_translator_t *translator, const tb_relay_request_t *relay) {
    history_t history = {translator, .pool = translator->pool};
    read_items(&history);
    history.items = TB_NEW(history.pool, tb_dialogue_item_t, history.sent.count + 1);
    add_messages(&history, read_system(&history), relay);
    prompt_after_prefill(&history);
    if (history.count == 0)
        add_message(&history, (tb_message_t){.role = TB_USER});
    history.items[history.count - 1].ended_a_request = true;
    tb_dialogue_arrange(history.pool, history.items, history.count, &translator->out->assignment);
}
