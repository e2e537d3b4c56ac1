/* OpenAI's Responses API: reads its answers.
 *
 * An answer is a list of items. A stream announces each item, sends its text or input in fragments,
 * and then repeats it whole; the last event repeats all items once more. Servers leave out any of
 * these steps, so each step adds only what the earlier ones have not. */
#include "core/utf8.h"
#include "history/limits.h"
#include "provider/finish_reason.h"
#include "provider/refusal.h"
#include "provider/responses_state.h"

typedef struct call {
    struct call *prev;
    tb_partial_call_t *partial;
    tb_str_t item_id, call_id;
    bool has_index;
    uint64_t index;
} call_t;

typedef struct {
    call_t *last_call;
    size_t text_len;       /* Of all text so far. */
    size_t whole_text_len; /* Of the text in the whole items so far. */
    size_t whole_items;
    bool has_reasoning;        /* Some has been passed on. */
    bool has_reasoning_delta;  /* Since the last whole reasoning item. */
    bool is_in_paragraph;      /* The next reasoning continues the last. */
    tb_responses_state_t kept; /* Stays empty for a relayed turn. */
} stream_t;

/* ---- Calls ---- */

/* A tool that the provider runs has no call_id, or says where it runs. */
static bool is_agents_call(const tb_json_t *item) {
    tb_str_t type = tb_json_get_string(item, "type");
    if (tb_str_is(type, "function_call") || tb_str_is(type, "custom_tool_call"))
        return true;
    return tb_str_take_end(&type, "_call") && tb_json_get_string(item, "call_id").len > 0 &&
           !tb_str_is(tb_json_get_string(item, "execution"), "server");
}

static tb_str_t label(const tb_json_t *object, const char *key) {
    return tb_utf8_cut(tb_json_get_string(object, key), TB_LABEL_MAX);
}

static bool is_at_index(const call_t *call, const tb_json_t *event) {
    return call->has_index && tb_json_get_given(event, "output_index") &&
           call->index == tb_json_get_count(event, "output_index");
}

/* llama.cpp's events have no output_index, and name a call's item by its call_id. */
static call_t *find_call_of_fragment(const stream_t *stream, const tb_json_t *event) {
    const tb_str_t id = label(event, "item_id");
    for (call_t *call = stream->last_call; call && id.len > 0; call = call->prev)
        if (tb_str_eq(call->item_id, id) || tb_str_eq(call->call_id, id))
            return call;
    for (call_t *call = stream->last_call; call; call = call->prev)
        if (is_at_index(call, event))
            return call;
    return stream->last_call;
}

static call_t *find_call_of_item(const stream_t *stream, const tb_json_t *event,
                                 const tb_json_t *item) {
    const tb_str_t call_id = label(item, "call_id"), item_id = label(item, "id");
    for (call_t *call = stream->last_call; call; call = call->prev) {
        if (call_id.len > 0 && call->call_id.len > 0) {
            if (tb_str_eq(call->call_id, call_id))
                return call;
        } else if (item_id.len > 0 ? tb_str_eq(call->item_id, item_id) : is_at_index(call, event)) {
            return call;
        }
    }
    return NULL;
}

static call_t *add_call(tb_translation_t *tr, const tb_json_t *event, const tb_json_t *item) {
    stream_t *stream = tr->state;
    call_t *call = TB_NEW(tr->pool, call_t, 1);
    *call = (call_t){
        .prev = stream->last_call,
        .partial = tb_builder_call(tr->builder, tb_json_get_string(item, "call_id"),
                                   tb_json_get_count(event, "output_index")),
        .item_id = tb_pool_copy(tr->pool, label(item, "id")),
        .call_id = tb_pool_copy(tr->pool, label(item, "call_id")),
        .has_index = tb_json_get_given(event, "output_index") != NULL,
        .index = tb_json_get_count(event, "output_index"),
    };
    if (!tb_str_is(tb_json_get_string(item, "type"), "function_call"))
        tb_partial_call_takes_text(call->partial);
    return stream->last_call = call;
}

/* `holder` is an item, or the event that ends a call's fragments. */
static void read_whole_input(tb_translation_t *tr, const call_t *call, const tb_json_t *holder) {
    static const char *const keys[] = {"arguments", "input", "action", "actions", "operation"};
    const tb_json_t *input = NULL;
    for (size_t i = 0; i < TB_COUNT(keys) && !input; i++)
        input = tb_json_get_given(holder, keys[i]);
    tb_builder_whole_input(tr->builder, call->partial,
                           tb_json_is(input, TB_JSON_STRING)
                               ? input->string
                               : tb_utf8_repair(tr->pool, tb_json_span(input)));
}

/* A call of a built-in tool has no name, so its type serves as one: "shell" for "shell_call". */
static void name_call(tb_translation_t *tr, const call_t *call, const tb_json_t *item) {
    tb_str_t name = tb_json_get_string(item, "name"), type = tb_json_get_string(item, "type");
    if (!tb_json_get(item, "name") && tb_str_take_end(&type, "_call"))
        name = type;
    tb_builder_name(tr->builder, call->partial, name);
}

static void begin_item(tb_translation_t *tr, const tb_json_t *event) {
    const tb_json_t *item = tb_json_get(event, "item");
    if (!is_agents_call(item))
        return;
    /* An item that is announced twice is still one item. */
    const call_t *call = find_call_of_item(tr->state, event, item);
    if (!call || !is_at_index(call, event) || tb_partial_call_has_input(call->partial))
        call = add_call(tr, event, item);
    name_call(tr, call, item);
}

static void read_fragment(tb_translation_t *tr, const tb_json_t *event, bool is_last) {
    const call_t *call = find_call_of_fragment(tr->state, event);
    if (call && is_last) {
        read_whole_input(tr, call, event);
        tb_builder_close(tr->builder, call->partial);
    } else if (call) {
        tb_builder_input_delta(tr->builder, call->partial, tb_json_get(event, "delta"));
    }
}

/* ---- Reasoning that is shown ---- */

/* OpenAI sends summaries, each a paragraph. Servers of open models send the reasoning itself. */
static void read_reasoning(tb_translation_t *tr, const tb_json_t *text) {
    stream_t *stream = tr->state;
    if (tb_json_string(text).len == 0)
        return;
    if (stream->has_reasoning && !stream->is_in_paragraph)
        tb_builder_reasoning(tr->builder, TB_STR("\n\n"));
    stream->has_reasoning = stream->is_in_paragraph = true;
    tb_builder_reasoning_delta(tr->builder, text);
}

static void read_reasoning_event(tb_translation_t *tr, const tb_json_t *event, tb_str_t type) {
    stream_t *stream = tr->state;
    if (tb_str_take_end(&type, ".delta")) {
        stream->has_reasoning_delta = true;
        read_reasoning(tr, tb_json_get(event, "delta"));
    } else {
        stream->is_in_paragraph = false;
    }
}

static void read_whole_reasoning(tb_translation_t *tr, const tb_json_t *item) {
    stream_t *stream = tr->state;
    const tb_json_t *summary = tb_json_get(item, "summary");
    TB_JSON_EACH_ITEM (part, tb_json_first_item(summary) ? summary : tb_json_get(item, "content")) {
        stream->is_in_paragraph = false;
        read_reasoning(tr, tb_json_get(part, "text"));
    }
}

/* ---- Whole items ---- */

/* Text is measured by the builder's size, since the builder may hold some back or take it out. */
static void read_text_delta(tb_translation_t *tr, const tb_json_t *event) {
    stream_t *stream = tr->state;
    const size_t before = tb_builder_size(tr->builder);
    tb_builder_text_delta(tr->builder, tb_json_get(event, "delta"));
    stream->text_len += tb_builder_size(tr->builder) - before;
}

static void read_whole_text(tb_translation_t *tr, tb_str_t text) {
    stream_t *stream = tr->state;
    const size_t known = stream->text_len - stream->whole_text_len;
    if (text.len > known) {
        const tb_str_t rest = tb_str_skip(text, tb_utf8_cut(text, known).len);
        tb_builder_text(tr->builder, rest);
        stream->text_len += rest.len;
    }
    stream->whole_text_len += text.len;
}

/* `event` is NULL for an item of the whole response. */
static void read_item(tb_translation_t *tr, const tb_json_t *event, const tb_json_t *item) {
    stream_t *stream = tr->state;
    const bool keeps = !tb_builder_observes(tr->builder);
    const tb_str_t type = tb_json_get_string(item, "type");
    if (tb_str_is(type, "reasoning") && keeps) {
        if (event ? !stream->has_reasoning_delta : !stream->has_reasoning)
            read_whole_reasoning(tr, item);
        stream->has_reasoning_delta = stream->is_in_paragraph = false;
        tb_responses_keep_reasoning(tr, &stream->kept, item);
    } else if (tb_str_is(type, "message")) {
        const size_t start = stream->whole_text_len;
        TB_JSON_EACH_ITEM (part, tb_json_get(item, "content")) {
            read_whole_text(tr, tb_json_get_string(part, "text"));
            read_whole_text(tr, tb_json_get_string(part, "refusal"));
        }
        if (keeps)
            tb_responses_keep_message(tr, &stream->kept, item, stream->whole_text_len - start);
    } else if (is_agents_call(item)) {
        const call_t *call = find_call_of_item(tr->state, event, item);
        if (!call)
            call = add_call(tr, event, item);
        name_call(tr, call, item);
        read_whole_input(tr, call, item);
        tb_builder_close(tr->builder, call->partial);
        if (keeps)
            tb_responses_keep_call(tr, &stream->kept, item, call->partial);
    }
}

static void end_item(tb_translation_t *tr, const tb_json_t *event, const tb_json_t *item) {
    stream_t *stream = tr->state;
    if (!tb_json_is(item, TB_JSON_OBJECT) || tb_builder_ending(tr->builder))
        return;
    stream->whole_items++;
    read_item(tr, event, item);
    tb_builder_output(tr->builder, item->span);
}

/* ---- The response ---- */

static void read_id(tb_translation_t *tr, const tb_json_t *response) {
    const tb_str_t id = label(response, "id");
    if (id.len > 0 && !tb_str_eq(id, tr->response_id) &&
        (tr->response_id.len == 0 || tr->has_stop_reason))
        tr->response_id = tb_pool_copy(tr->pool, id);
}

static void read_response(tb_translation_t *tr, const tb_json_t *response) {
    stream_t *stream = tr->state;
    tr->has_stop_reason = true;
    read_id(tr, response);
    const tb_json_t *usage = tb_json_get(response, "usage");
    const tb_json_t *input = tb_json_get(usage, "input_tokens_details");
    *tb_builder_usage(tr->builder) = (tb_usage_t){
        .input_tokens = tb_json_get_count(usage, "input_tokens"),
        .output_tokens = tb_json_get_count(usage, "output_tokens"),
        .cached_input_tokens = tb_json_get_count(input, "cached_tokens"),
        .cache_write_input_tokens = tb_json_get_count(input, "cache_write_tokens"),
        .reasoning_tokens =
            tb_json_get_count(tb_json_get(usage, "output_tokens_details"), "reasoning_tokens"),
    };
    const tb_json_t *output = tb_json_get(response, "output");
    if (tb_json_item_count(output) <= stream->whole_items)
        return;
    tb_builder_forget_output(tr->builder);
    stream->whole_text_len = 0;
    stream->kept = (tb_responses_state_t){0};
    TB_JSON_EACH_ITEM (item, output)
        end_item(tr, NULL, item);
}

/* llama.cpp calls every answer completed, and has no member for the reason why one is not. */
static bool is_cut_short(const tb_translation_t *tr, const tb_json_t *response) {
    return tb_str_is(tb_json_get_string(response, "status"), "incomplete") ||
           (!tb_json_get(response, "incomplete_details") && tr->token_limit > 0 &&
            tb_builder_usage(tr->builder)->output_tokens >= tr->token_limit);
}

static void finish(tb_translation_t *tr, const tb_json_t *response) {
    const stream_t *stream = tr->state;
    read_response(tr, response);
    const tb_str_t reason =
        tb_json_get_string(tb_json_get(response, "incomplete_details"), "reason");
    tb_finish_reason_read(tr, reason);
    if (reason.len == 0 && is_cut_short(tr, response))
        tr->cut_short = true;
    tb_builder_settle(tr->builder, tr->cut_short);
    tb_builder_finish(tr->builder, tb_responses_state_text(tr, &stream->kept));
}

static void fail(tb_translation_t *tr, const tb_json_t *response) {
    read_response(tr, response);
    const tb_turn_error_t error = tb_refusal_read(tr, 200, tb_json_get_span(response, "error"));
    tb_builder_end_with_error(tr->builder, &error);
}

static void decode(tb_translation_t *tr, const tb_json_t *event) {
    tb_str_t type = tb_json_get_string(event, "type");
    if (!tb_str_starts(type, "response."))
        return;
    type = tb_str_skip(type, strlen("response."));
    if (tb_str_is(type, "output_text.delta") || tb_str_is(type, "refusal.delta"))
        read_text_delta(tr, event);
    else if (tb_str_starts(type, "function_call_arguments.") ||
             tb_str_starts(type, "custom_tool_call_input."))
        read_fragment(tr, event, tb_str_take_end(&type, ".done"));
    else if (tb_str_starts(type, "reasoning"))
        read_reasoning_event(tr, event, type);
    else if (tb_str_is(type, "output_item.added"))
        begin_item(tr, event);
    else if (tb_str_is(type, "output_item.done"))
        end_item(tr, event, tb_json_get(event, "item"));
    else if (tb_str_is(type, "completed") || tb_str_is(type, "incomplete"))
        finish(tr, tb_json_get(event, "response"));
    else if (tb_str_is(type, "failed"))
        fail(tr, tb_json_get(event, "response"));
    else
        read_id(tr, tb_json_get(event, "response"));
}

const tb_decoder_t tb_decoder_responses = {
    .state_size = sizeof(stream_t),
    .decode = decode,
    .decode_whole = finish,
};
