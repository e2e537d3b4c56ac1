/* OpenAI's Chat Completions API, and the servers that imitate it: reads their answers. */
#include "core/utf8.h"
#include "history/limits.h"
#include "provider/encode.h"
#include "provider/openai_request.h"
#include "json/json.h"

#define OTHER_CHOICES_MAX 128

static const char reasoning_content_key[] = "reasoning_content", reasoning_key[] = "reasoning";

typedef struct call {
    struct call *prev, *next;
    tb_partial_call_t *partial;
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

/* A choice beside the first. The log keeps it as output. */
typedef struct choice {
    struct choice *next;
    uint64_t index;
    tb_buf_t *text;
} choice_t;

typedef struct {
    choice_t *other_choices;
    call_t *first_call, *last_call;
    detail_t *first_detail, *last_detail;
    size_t detail_count;
    const char *reasoning_key;
    tb_buf_t *reasoning;
    bool has_extra_content;
} stream_t;

/* Finds the call that a fragment continues, or returns NULL if it starts a new call. Servers repeat
 * or leave out both the index and the id, so neither is enough alone. */
static call_t *find_call(const stream_t *stream, const tb_json_t *part, tb_str_t name,
                         bool has_input) {
    const bool has_index = tb_json_is(tb_json_get(part, "index"), TB_JSON_NUMBER);
    const tb_str_t id = tb_json_get_string(part, "id");
    call_t *call = stream->last_call;
    while (call && ((has_index && call->index != tb_json_get_count(part, "index")) ||
                    (id.len > 0 && !tb_str_eq(call->id, id))))
        call = call->prev;
    if (!call || name.len == 0 || call->name.len == 0)
        return call;
    const bool is_another =
        !tb_str_eq(call->name, name) || (has_input && tb_partial_call_is_closed(call->partial));
    return is_another ? NULL : call;
}

static call_t *add_call(tb_translation_t *tr, const tb_json_t *part) {
    stream_t *stream = tr->state;
    const tb_str_t id = tb_json_get_string(part, "id");
    /* Some clients now take the call before this one as whole, though more of it may come. */
    if (stream->last_call && !tb_partial_call_is_closed(stream->last_call->partial))
        tb_builder_hold(tr->builder);
    call_t *call = TB_NEW(tr->pool, call_t, 1);
    *call = (call_t){
        .prev = stream->last_call,
        .partial = tb_builder_call(tr->builder, id),
        .index = tb_json_get_count(part, "index"),
        .id = tb_pool_copy(tr->pool, tb_utf8_cut(id, TB_LABEL_MAX)),
        .extra_content = tb_builder_buffer(tr->builder),
    };
    *(stream->last_call ? &stream->last_call->next : &stream->first_call) = call;
    stream->last_call = call;
    return call;
}

/* A custom tool's call has "custom" in place of "function", and the older "function_call" has its
 * name and arguments in itself. */
static const tb_json_t *function_of(const tb_json_t *part) {
    const tb_json_t *function = tb_json_get_given(part, "function");
    if (!function)
        function = tb_json_get_given(part, "custom");
    return function ? function : part;
}

static void read_call(tb_translation_t *tr, const tb_json_t *part) {
    stream_t *stream = tr->state;
    const tb_json_t *custom = tb_json_get_given(part, "custom");
    const tb_json_t *function = function_of(part);
    const tb_json_t *arguments = tb_json_get(function, function == custom ? "input" : "arguments");
    const tb_str_t name = tb_json_get_string(function, "name");
    tb_str_t input = tb_json_string(arguments);
    if (arguments && !tb_json_is(arguments, TB_JSON_STRING) && !tb_json_is(arguments, TB_JSON_NULL))
        input = tb_utf8_repair(tr->pool, arguments->span);

    call_t *call = find_call(stream, part, name, tb_str_trim(input).len > 0);
    if (!call)
        call = add_call(tr, part);
    if (function == custom)
        tb_partial_call_takes_text(call->partial);
    if (call->name.len == 0)
        call->name = tb_pool_copy(tr->pool, name);
    tb_builder_name(tr->builder, call->partial, name);
    tb_builder_input(tr->builder, call->partial, input);
    if (call->extra_content->len == 0 &&
        tb_json_is(tb_json_get(part, "extra_content"), TB_JSON_OBJECT)) {
        tb_builder_keep(tr->builder, call->extra_content, tb_json_get_span(part, "extra_content"));
        stream->has_extra_content = true;
    }
}

static void read_detail(tb_translation_t *tr, const tb_json_t *part) {
    stream_t *stream = tr->state;
    const tb_str_t type = tb_json_get_string(part, "type");
    const char *text_key = tb_str_is(type, "reasoning.text")      ? "text"
                           : tb_str_is(type, "reasoning.summary") ? "summary"
                                                                  : NULL;
    const uint64_t index = tb_json_get_count(part, "index");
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
        tb_builder_keep(tr->builder, detail->first_fragment, part->span);
        *(stream->last_detail ? &stream->last_detail->next : &stream->first_detail) = detail;
        stream->last_detail = detail;
    }
    if (!text_key)
        return;
    tb_builder_keep(tr->builder, detail->text, tb_json_get_string(part, text_key));
    tb_builder_keep(tr->builder, detail->signature, tb_json_get_string(part, "signature"));
}

typedef void item_reader_t(tb_translation_t *tr, const tb_json_t *item);

static void read_list(tb_translation_t *tr, const tb_json_t *delta, const char *key,
                      item_reader_t *read_item) {
    TB_JSON_EACH_ITEM (item, tb_json_get(delta, key))
        if (item->type == TB_JSON_OBJECT && !tb_builder_ending(tr->builder))
            read_item(tr, item);
}

/* Servers have two names for reasoning, and some send both. The name that comes first is kept. */
static void read_reasoning(tb_translation_t *tr, const tb_json_t *delta, const char *key) {
    stream_t *stream = tr->state;
    const tb_str_t text = tb_json_get_string(delta, key);
    if (text.len > 0 && !stream->reasoning) {
        stream->reasoning_key = key;
        stream->reasoning = tb_builder_buffer(tr->builder);
    }
    if (stream->reasoning_key == key)
        tb_builder_keep(tr->builder, stream->reasoning, text);
}

/* Reads what only a relayed request can ask for. */
static void observe_delta(tb_translation_t *tr, const tb_json_t *delta) {
    static const char *const output_keys[] = {"annotations", "audio", "images", NULL};
    TB_JSON_EACH_MEMBER (member, delta) {
        if (member->length == 0)
            continue;
        if (tb_str_is(member->key, "function_call"))
            read_call(tr, member);
        if (!tb_str_is_one_of(member->key, output_keys))
            continue;
        tb_buf_t object = {0};
        TB_JSON_DOCUMENT (&object)
            tb_json_add_member(&object, member);
        tb_builder_output(tr->builder, tb_buf_str(&object));
        tb_buf_free(&object);
    }
}

static void read_delta(tb_translation_t *tr, const tb_json_t *delta) {
    read_reasoning(tr, delta, reasoning_content_key);
    read_reasoning(tr, delta, reasoning_key);
    read_list(tr, delta, "reasoning_details", read_detail);
    const tb_json_t *content = tb_json_get(delta, "content");
    tb_builder_text(tr->builder, tb_json_string(content));
    TB_JSON_EACH_ITEM (part, content) /* Mistral's content may be a list. */
        tb_builder_text(tr->builder, tb_json_get_string(part, "text"));
    tb_builder_text(tr->builder, tb_json_get_string(delta, "refusal"));
    read_list(tr, delta, "tool_calls", read_call);
    if (tb_builder_observes(tr->builder))
        observe_delta(tr, delta);
}

static void read_finish_reason(tb_translation_t *tr, tb_str_t reason) {
    if (reason.len == 0)
        return;
    tr->has_stop_reason = true;
    if (tb_str_is(reason, "length") || tb_str_is(reason, "model_length"))
        tr->cut_short = true;
    if (tb_str_is(reason, "error") || tb_str_is(reason, "abort") ||
        tb_str_is(reason, "insufficient_system_resource"))
        tb_builder_fail(tr->builder, "the provider gave the answer up (%.*s); try again",
                        TB_FMT(reason));
    if (tb_str_is(reason, "content_filter"))
        tb_builder_refuse(tr->builder, 400, TB_ERROR_INPUT, reason);
}

/* Gemini counts its thinking only in total_tokens. */
static uint64_t output_tokens(const tb_json_t *usage) {
    const uint64_t stated = tb_json_get_count(usage, "completion_tokens");
    const uint64_t input = tb_json_get_count(usage, "prompt_tokens");
    const uint64_t total = tb_json_get_count(usage, "total_tokens");
    return input > 0 && total > input + stated ? total - input : stated;
}

/* NULL if there are too many. */
static choice_t *find_other_choice(tb_translation_t *tr, uint64_t index) {
    stream_t *stream = tr->state;
    choice_t **place = &stream->other_choices;
    for (size_t count = 0; *place && (*place)->index != index; place = &(*place)->next)
        if (++count == OTHER_CHOICES_MAX)
            return NULL;
    if (!*place) {
        *place = TB_NEW(tr->pool, choice_t, 1);
        **place = (choice_t){.index = index, .text = tb_builder_buffer(tr->builder)};
    }
    return *place;
}

/* Fragments of text are joined. Any other fragment is kept as it came. */
static void observe_other_choice(tb_translation_t *tr, const tb_json_t *choice) {
    const tb_json_t *delta = tb_json_get(choice, "delta");
    const bool can_be_acted_on = tb_json_first_item(tb_json_get(delta, "tool_calls")) ||
                                 tb_json_get_given(delta, "function_call") ||
                                 tb_json_get_given(choice, "finish_reason");
    const choice_t *other =
        delta ? find_other_choice(tr, tb_json_get_count(choice, "index")) : NULL;
    if (other)
        tb_builder_keep(tr->builder, other->text, tb_json_get_string(delta, "content"));
    if (!other || can_be_acted_on)
        tb_builder_output(tr->builder, choice->span);
    if (can_be_acted_on)
        tb_builder_hold(tr->builder);
}

static void put_output(tb_translation_t *tr) {
    const stream_t *stream = tr->state;
    tb_buf_t object = {0};
    for (const choice_t *choice = stream->other_choices; choice; choice = choice->next) {
        object.len = 0;
        TB_JSON_DOCUMENT (&object) {
            tb_json_add_uint(&object, "index", choice->index);
            tb_json_add_string(&object, "content", tb_buf_str(choice->text));
        }
        tb_builder_output(tr->builder, tb_buf_str(&object));
    }
    tb_buf_free(&object);
}

static void read_chunk(tb_translation_t *tr, const tb_json_t *chunk, const char *delta_key) {
    const tb_json_t *choices = tb_json_get(chunk, "choices");
    TB_JSON_EACH_ITEM (choice, choices) {
        if (tb_decoder_is_first_choice(tr, choices, choice)) {
            read_delta(tr, tb_json_get(choice, delta_key));
            read_finish_reason(tr, tb_json_get_string(choice, "finish_reason"));
        } else if (tb_builder_observes(tr->builder)) {
            observe_other_choice(tr, choice);
        }
    }
    const tb_json_t *usage = tb_json_get(chunk, "usage");
    if (tb_json_first_member(usage))
        *tb_builder_usage(tr->builder) = (tb_usage_t){
            .input_tokens = tb_json_get_count(usage, "prompt_tokens"),
            .output_tokens = output_tokens(usage),
            .cached_input_tokens =
                tb_json_get_count(tb_json_get(usage, "prompt_tokens_details"), "cached_tokens"),
        };
}

static void decode(tb_translation_t *tr, const tb_json_t *chunk) {
    read_chunk(tr, chunk, "delta");
}

static void decode_whole(tb_translation_t *tr, const tb_json_t *body) {
    read_chunk(tr, body, "message");
}

/* Writes the whole text and signature, and the other members of the first fragment. */
static void put_detail(tb_buf_t *out, const detail_t *detail) {
    const tb_str_t first_fragment = tb_buf_str(detail->first_fragment);
    if (!detail->text_key) {
        tb_json_add_raw(out, NULL, first_fragment);
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_string(out, detail->text_key, tb_buf_str(detail->text));
        tb_json_add_optional(out, "signature", tb_buf_str(detail->signature));
        TB_JSON_EACH_MEMBER (member, tb_json_read_stored(pool, first_fragment, 1, &(tb_err_t){0}))
            if (!tb_str_is(member->key, detail->text_key) && !tb_str_is(member->key, "signature"))
                tb_json_add_member(out, member);
    }
    tb_pool_free(pool);
}

/* Servers that use the name "reasoning" need it back only beside tool calls. OpenRouter's
 * "reasoning" only repeats its reasoning_details. */
static bool keeps_reasoning(const stream_t *stream) {
    return stream->reasoning_key == reasoning_key ? stream->first_call && !stream->first_detail
                                                  : stream->reasoning != NULL;
}

static void put_state(tb_buf_t *out, const tb_translation_t *tr) {
    const stream_t *stream = tr->state;
    if (!keeps_reasoning(stream) && !stream->first_detail && !stream->has_extra_content)
        return;
    TB_JSON_DOCUMENT (out) {
        tb_encode_state_tag(out, tr->target);
        if (keeps_reasoning(stream))
            tb_json_add_string(out, stream->reasoning_key, tb_buf_str(stream->reasoning));
        if (stream->first_detail)
            TB_JSON_IN_ARRAY (out, "reasoning_details")
                for (const detail_t *detail = stream->first_detail; detail; detail = detail->next)
                    put_detail(out, detail);
        if (stream->has_extra_content)
            TB_JSON_IN_ARRAY (out, "extra_content")
                for (const call_t *call = stream->first_call; call; call = call->next)
                    tb_json_add_raw(out, NULL,
                                    call->extra_content->len ? tb_buf_str(call->extra_content)
                                                             : TB_STR("null"));
    }
}

const tb_decoder_t tb_decoder_chat = {
    .state_size = sizeof(stream_t),
    .decode = decode,
    .decode_whole = decode_whole,
    .put_state = put_state, /* The usage may follow the finish reason. */
    .put_output = put_output,
};

const tb_provider_t tb_provider_openai = {
    .name = "openai",
    .base_url = "https://api.openai.com/v1",
    .protocols = 1U << TB_PROTOCOL_EMBEDDINGS, /* The credential directory decides the others. */
    .encode = tb_openai_request,
    .decoder = &tb_decoder_chat,
};
