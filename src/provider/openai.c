/* OpenAI's Chat Completions API, and the servers that imitate it: reads their streams. */
#include "core/utf8.h"
#include "history/limits.h"
#include "provider/openai_request.h"
#include "provider/render.h"
#include "json/json.h"

static const char reasoning_content_key[] = "reasoning_content", reasoning_key[] = "reasoning";

typedef struct call {
    struct call *prev, *next;
    tb_draft_t *draft;
    uint64_t index;
    tb_str_t id, name; /* As the server gave them. */
    tb_buf_t *extra_content;
} call_t;

/* An item of OpenRouter's reasoning_details, whose text comes in fragments. */
typedef struct detail {
    struct detail *next;
    const char *text_key; /* NULL for a kind that comes whole. */
    uint64_t index;
    tb_buf_t *first_fragment, *text, *signature;
} detail_t;

typedef struct {
    call_t *first_call, *last_call;
    detail_t *first_detail, *last_detail;
    size_t detail_count;
    const char *reasoning_key;
    tb_buf_t *reasoning;
    bool has_extra_content;
} stream_t;

/* The text of a list in the chunk's delta, for what must keep its numbers as they are. */
static tb_str_t raw_list(tb_str_t chunk, const char *key) {
    tb_str_t choices = tb_json_member(chunk, "choices"), choice = {0};
    tb_json_next_item(&choices, &choice);
    return tb_json_member(tb_json_member(choice, "delta"), key);
}

/* Servers repeat or leave out both the index and the id, so neither is enough alone. */
static call_t *find_call(const stream_t *stream, const json_t *part, bool has_input) {
    const bool has_index = json_is_number(json_object_get(part, "index"));
    const tb_str_t name = tb_json_text(json_object_get(part, "function"), "name");
    const tb_str_t id = tb_json_text(part, "id");
    call_t *call = stream->last_call;
    while (call && ((has_index && call->index != tb_json_count(part, "index")) ||
                    (id.len > 0 && !tb_str_eq(call->id, id))))
        call = call->prev;
    if (!call || name.len == 0 || call->name.len == 0)
        return call;
    const bool is_another =
        !tb_str_eq(call->name, name) || (has_input && tb_draft_is_closed(call->draft));
    return is_another ? NULL : call;
}

static call_t *add_call(tb_translation_t *tr, const json_t *part) {
    stream_t *stream = tr->state;
    const tb_str_t id = tb_json_text(part, "id");
    call_t *call = TB_NEW(tr->pool, call_t, 1);
    *call = (call_t){
        .prev = stream->last_call,
        .draft = tb_builder_call(tr->builder, id),
        .index = tb_json_count(part, "index"),
        .id = tb_pool_copy(tr->pool, tb_utf8_cut(id, TB_LABEL_MAX)),
        .extra_content = tb_builder_buffer(tr->builder),
    };
    *(stream->last_call ? &stream->last_call->next : &stream->first_call) = call;
    stream->last_call = call;
    return call;
}

static void read_call(tb_translation_t *tr, const json_t *part, tb_str_t raw) {
    stream_t *stream = tr->state;
    const json_t *function = json_object_get(part, "function");
    const json_t *arguments = json_object_get(function, "arguments");
    const tb_str_t name = tb_json_text(function, "name");
    tb_str_t input = tb_json_text(function, "arguments");
    if (arguments && !json_is_string(arguments) && !json_is_null(arguments))
        input =
            tb_utf8_repair(tr->pool, tb_json_member(tb_json_member(raw, "function"), "arguments"));

    call_t *call = find_call(stream, part, tb_str_trim(input).len > 0);
    if (!call)
        call = add_call(tr, part);
    if (call->name.len == 0)
        call->name = tb_pool_copy(tr->pool, name);
    tb_builder_name(tr->builder, call->draft, name);
    tb_builder_input(tr->builder, call->draft, input);
    if (call->extra_content->len == 0 && json_is_object(json_object_get(part, "extra_content"))) {
        tb_builder_keep(tr->builder, call->extra_content, tb_json_member(raw, "extra_content"));
        stream->has_extra_content = true;
    }
}

static void read_detail(tb_translation_t *tr, const json_t *part, tb_str_t raw) {
    stream_t *stream = tr->state;
    const tb_str_t type = tb_json_text(part, "type");
    const char *text_key = tb_str_is(type, "reasoning.text")      ? "text"
                           : tb_str_is(type, "reasoning.summary") ? "summary"
                                                                  : NULL;
    const uint64_t index = tb_json_count(part, "index");
    detail_t *detail = stream->last_detail;
    if (!detail || !text_key || !tb_str_is(tb_str(detail->text_key), text_key) ||
        detail->index != index || detail->signature->len > 0) {
        if (++stream->detail_count > TB_BLOCKS_MAX)
            tb_builder_over_limit(tr->builder,
                                  "the model's reasoning has more parts than the limit of %d",
                                  TB_BLOCKS_MAX);
        detail = TB_NEW(tr->pool, detail_t, 1);
        *detail = (detail_t){
            .text_key = text_key,
            .index = index,
            .first_fragment = tb_builder_buffer(tr->builder),
            .text = tb_builder_buffer(tr->builder),
            .signature = tb_builder_buffer(tr->builder),
        };
        tb_builder_keep(tr->builder, detail->first_fragment, raw);
        *(stream->last_detail ? &stream->last_detail->next : &stream->first_detail) = detail;
        stream->last_detail = detail;
    }
    if (!text_key)
        return;
    tb_builder_keep(tr->builder, detail->text, tb_json_text(part, text_key));
    tb_builder_keep(tr->builder, detail->signature, tb_json_text(part, "signature"));
}

typedef void item_reader_t(tb_translation_t *tr, const json_t *item, tb_str_t raw);

static void read_list(tb_translation_t *tr, const json_t *delta, tb_str_t chunk, const char *key,
                      item_reader_t *read_item) {
    const json_t *items = json_object_get(delta, key);
    if (json_array_size(items) == 0)
        return;
    tb_str_t raw_items = raw_list(chunk, key);
    for (size_t i = 0; i < json_array_size(items) && !tb_builder_ending(tr->builder); i++) {
        tb_str_t raw = {0};
        tb_json_next_item(&raw_items, &raw);
        if (json_is_object(json_array_get(items, i)))
            read_item(tr, json_array_get(items, i), raw);
    }
}

/* Servers have two names for it, and some send both. The first to come is the one that is kept. */
static void read_reasoning(tb_translation_t *tr, const json_t *delta, const char *key) {
    stream_t *stream = tr->state;
    const tb_str_t text = tb_json_text(delta, key);
    if (text.len > 0 && !stream->reasoning) {
        stream->reasoning_key = key;
        stream->reasoning = tb_builder_buffer(tr->builder);
    }
    if (stream->reasoning_key == key)
        tb_builder_keep(tr->builder, stream->reasoning, text);
}

static void read_delta(tb_translation_t *tr, const json_t *delta, tb_str_t chunk) {
    read_reasoning(tr, delta, reasoning_content_key);
    read_reasoning(tr, delta, reasoning_key);
    read_list(tr, delta, chunk, "reasoning_details", read_detail);
    tb_builder_text(tr->builder, tb_json_text(delta, "content"));
    const json_t *parts = json_object_get(delta, "content"); /* Mistral's may be a list. */
    for (size_t i = 0; i < json_array_size(parts); i++)
        tb_builder_text(tr->builder, tb_json_text(json_array_get(parts, i), "text"));
    tb_builder_text(tr->builder, tb_json_text(delta, "refusal"));
    read_list(tr, delta, chunk, "tool_calls", read_call);
}

static void read_finish_reason(tb_translation_t *tr, tb_str_t reason) {
    if (reason.len == 0)
        return;
    tr->has_stop_reason = true;
    if (tb_str_is(reason, "length") || tb_str_is(reason, "model_length"))
        tr->cut_short = true;
    if (tb_str_is(reason, "error") || tb_str_is(reason, "abort") ||
        tb_str_is(reason, "insufficient_system_resource"))
        tb_builder_fail(tr->builder, "the provider gave the answer up (%s); try again", reason.ptr);
    if (tb_str_is(reason, "content_filter"))
        tb_builder_refuse(tr->builder, 400, TB_ERROR_INPUT, reason.ptr);
}

/* Gemini's thoughts show only in the total. */
static uint64_t output_tokens(const json_t *usage) {
    const uint64_t stated = tb_json_count(usage, "completion_tokens");
    const uint64_t input = tb_json_count(usage, "prompt_tokens");
    const uint64_t total = tb_json_count(usage, "total_tokens");
    return input > 0 && total > input + stated ? total - input : stated;
}

static void decode(tb_translation_t *tr, const json_t *chunk, tb_str_t text) {
    const json_t *choice = json_array_get(json_object_get(chunk, "choices"), 0);
    read_delta(tr, json_object_get(choice, "delta"), text);
    read_finish_reason(tr, tb_json_text(choice, "finish_reason"));
    const json_t *usage = json_object_get(chunk, "usage");
    if (json_object_size(usage) > 0)
        *tb_builder_usage(tr->builder) = (tb_usage_t){
            .input_tokens = tb_json_count(usage, "prompt_tokens"),
            .output_tokens = output_tokens(usage),
            .cached_input_tokens =
                tb_json_count(json_object_get(usage, "prompt_tokens_details"), "cached_tokens"),
        };
}

static void put_detail(tb_buf_t *out, const detail_t *detail) {
    tb_str_t members = tb_buf_str(detail->first_fragment);
    tb_json_put_comma(out);
    if (!detail->text_key) {
        tb_buf_add(out, members);
        return;
    }
    tb_buf_printf(out, "{\"%s\":", detail->text_key);
    tb_json_put(out, tb_buf_str(detail->text));
    if (detail->signature->len > 0)
        tb_json_put_field(out, "signature", tb_buf_str(detail->signature));
    for (tb_str_t key, value; tb_json_next_member(&members, &key, &value);)
        if (!tb_str_is(key, detail->text_key) && !tb_str_is(key, "signature"))
            tb_buf_printf(out, ",\"%.*s\":%.*s", TB_FMT(key), TB_FMT(value));
    tb_buf_puts(out, "}");
}

/* Those that call it "reasoning" read it back only beside calls, and OpenRouter's repeats its
 * details. */
static bool keeps_reasoning(const stream_t *stream) {
    return stream->reasoning_key == reasoning_key ? stream->first_call && !stream->first_detail
                                                  : stream->reasoning != NULL;
}

static void put_state(tb_buf_t *out, const tb_translation_t *tr) {
    const stream_t *stream = tr->state;
    if (!keeps_reasoning(stream) && !stream->first_detail && !stream->has_extra_content)
        return;
    tb_render_state_tag(out, tr->target);
    if (keeps_reasoning(stream))
        tb_json_put_field(out, stream->reasoning_key, tb_buf_str(stream->reasoning));
    if (stream->first_detail) {
        tb_buf_puts(out, ",\"reasoning_details\":[");
        for (const detail_t *detail = stream->first_detail; detail; detail = detail->next)
            put_detail(out, detail);
        tb_buf_puts(out, "]");
    }
    if (stream->has_extra_content) {
        tb_buf_puts(out, ",\"extra_content\":[");
        for (const call_t *call = stream->first_call; call; call = call->next) {
            tb_json_put_comma(out);
            tb_buf_add(out,
                       call->extra_content->len ? tb_buf_str(call->extra_content) : TB_STR("null"));
        }
        tb_buf_puts(out, "]");
    }
    tb_buf_puts(out, "}");
}

const tb_provider_t tb_provider_openai = {
    .name = "openai",
    .base_url = "https://api.openai.com/v1",
    .state_size = sizeof(stream_t),
    .encode = tb_openai_request,
    .decode = decode,
    .put_state = put_state, /* The usage may follow the finish reason. */
};
