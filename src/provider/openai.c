/* OpenAI's Chat Completions API, and the servers that imitate it: reads their answers. */
#include "history/limits.h"
#include "provider/chat_calls.h"
#include "provider/encode.h"
#include "provider/finish_reason.h"
#include "provider/openai_request.h"
#include "json/json.h"

#define OTHER_CHOICES_MAX 128

static const char reasoning_content_key[] = "reasoning_content", reasoning_key[] = "reasoning";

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
    tb_chat_calls_t calls;
    detail_t *first_detail, *last_detail;
    size_t detail_count;
    const char *reasoning_key;
    tb_buf_t *reasoning;
    bool has_content;
} stream_t;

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
    if (!stream->reasoning) /* Otherwise the details repeat it. */
        tb_builder_reasoning_delta(tr->builder, tb_json_get(part, text_key));
    tb_builder_keep_delta(tr->builder, detail->text, tb_json_get(part, text_key));
    tb_builder_keep(tr->builder, detail->signature, tb_json_get_string(part, "signature"));
}

/* The older "function_call" counts only where it does not repeat the list. */
static void read_calls(tb_translation_t *tr, const tb_json_t *delta) {
    stream_t *stream = tr->state;
    size_t place = 0;
    TB_JSON_EACH_ITEM (item, tb_json_get(delta, "tool_calls"))
        if (item->type == TB_JSON_OBJECT && !tb_builder_ending(tr->builder))
            tb_chat_calls_read(tr, &stream->calls, item, place++);
    const tb_json_t *older = tb_json_get(delta, "function_call");
    if (tb_json_first_member(older) && (place == 0 || tb_builder_observes(tr->builder)))
        tb_chat_calls_read(tr, &stream->calls, older, 0);
}

static void read_text(tb_translation_t *tr, const tb_json_t *text) {
    stream_t *stream = tr->state;
    stream->has_content = stream->has_content || tb_json_string(text).len > 0;
    tb_builder_text_delta(tr->builder, text);
}

/* `value` is a string, or a list of parts with text. */
static void show_reasoning(tb_translation_t *tr, const tb_json_t *value) {
    tb_builder_reasoning_delta(tr->builder, value);
    TB_JSON_EACH_ITEM (part, value)
        tb_builder_reasoning_delta(tr->builder, tb_json_get(part, "text"));
}

/* Mistral's content may be a list of parts, some of which are reasoning. */
static void read_content(tb_translation_t *tr, const tb_json_t *delta) {
    static const char *const reasoning_types[] = {"thinking", "reasoning", NULL};
    const tb_json_t *content = tb_json_get(delta, "content");
    read_text(tr, content);
    TB_JSON_EACH_ITEM (part, content) {
        const tb_json_t *text = part->type == TB_JSON_STRING ? part : tb_json_get(part, "text");
        if (tb_str_is_one_of(tb_json_get_string(part, "type"), reasoning_types))
            show_reasoning(tr, text ? text : tb_json_get(part, "thinking"));
        else
            read_text(tr, text);
    }
    read_text(tr, tb_json_get(delta, "refusal"));
}

/* Servers have two names for reasoning, and some send both. The name that comes first is kept. */
static void read_reasoning(tb_translation_t *tr, const tb_json_t *delta, const char *key) {
    stream_t *stream = tr->state;
    const tb_str_t text = tb_json_get_string(delta, key);
    if (text.len > 0 && !stream->reasoning) {
        stream->reasoning_key = key;
        stream->reasoning = tb_builder_buffer(tr->builder);
    }
    if (stream->reasoning_key != key)
        return;
    tb_builder_keep_delta(tr->builder, stream->reasoning, tb_json_get(delta, key));
    tb_builder_reasoning_delta(tr->builder, tb_json_get(delta, key));
}

/* Reads what only a relayed request can ask for. */
static void observe_delta(tb_translation_t *tr, const tb_json_t *delta) {
    static const char *const output_keys[] = {"annotations", "audio", "images", NULL};
    TB_JSON_EACH_MEMBER (member, delta) {
        if (member->length == 0 || !tb_str_is_one_of(member->key, output_keys))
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
    TB_JSON_EACH_ITEM (item, tb_json_get(delta, "reasoning_details"))
        if (item->type == TB_JSON_OBJECT && !tb_builder_ending(tr->builder))
            read_detail(tr, item);
    read_content(tr, delta);
    read_calls(tr, delta);
    if (tb_builder_observes(tr->builder))
        observe_delta(tr, delta);
}

/* Some servers end a stream with the whole message. It counts only for what no delta has brought.
 */
static void read_last_message(tb_translation_t *tr, const tb_json_t *message) {
    const stream_t *stream = tr->state;
    if (!stream->has_content)
        read_content(tr, message);
    if (!stream->calls.first)
        read_calls(tr, message);
}

static void read_choice(tb_translation_t *tr, const tb_json_t *choice, const char *delta_key) {
    read_delta(tr, tb_json_get(choice, delta_key));
    const tb_str_t reason = tb_json_get_string(choice, "finish_reason");
    if (reason.len == 0)
        return;
    if (!tb_builder_observes(tr->builder))
        read_last_message(tr, tb_json_get(choice, "message"));
    /* OpenAI does not name the stop sequence, but vLLM and SGLang do. */
    tb_builder_note_stop_sequence(tr->builder, tb_json_get_string(choice, "stop_reason"));
    tb_builder_note_stop_sequence(tr->builder, tb_json_get_string(choice, "matched_stop"));
    tb_finish_reason_read_native(tr, tb_json_get_string(choice, "native_finish_reason"));
    tb_finish_reason_read(tr, reason);
}

/* Gemini counts its thinking only in total_tokens. */
static tb_usage_t read_usage(const tb_json_t *usage) {
    const uint64_t stated = tb_json_get_count(usage, "completion_tokens");
    const uint64_t input = tb_json_get_count(usage, "prompt_tokens");
    const uint64_t total = tb_json_get_count(usage, "total_tokens");
    const uint64_t unstated = input > 0 && total > input + stated ? total - input - stated : 0;
    const uint64_t reasoning =
        tb_json_get_count(tb_json_get(usage, "completion_tokens_details"), "reasoning_tokens");
    const tb_json_t *details = tb_json_get(usage, "prompt_tokens_details");
    return (tb_usage_t){
        .input_tokens = input,
        .output_tokens = stated + unstated,
        .cached_input_tokens = tb_json_get_count(details, "cached_tokens"),
        .cache_write_input_tokens = tb_json_get_count(details, "cache_write_tokens"),
        .reasoning_tokens = reasoning > 0 ? reasoning : unstated,
    };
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
        tb_builder_keep_delta(tr->builder, other->text, tb_json_get(delta, "content"));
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
            read_choice(tr, choice, delta_key);
        } else if (tb_builder_observes(tr->builder)) {
            observe_other_choice(tr, choice);
        }
    }
    const tb_json_t *usage = tb_json_get(chunk, "usage");
    if (tb_json_first_member(usage))
        *tb_builder_usage(tr->builder) = read_usage(usage);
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
    return stream->reasoning_key == reasoning_key ? stream->calls.first && !stream->first_detail
                                                  : stream->reasoning != NULL;
}

static void put_state(tb_buf_t *out, const tb_translation_t *tr) {
    const stream_t *stream = tr->state;
    if (!keeps_reasoning(stream) && !stream->first_detail && !stream->calls.has_extra_content)
        return;
    TB_JSON_DOCUMENT (out) {
        tb_encode_state_tag(out, tr->target);
        if (keeps_reasoning(stream))
            tb_json_add_string(out, stream->reasoning_key, tb_buf_str(stream->reasoning));
        if (stream->first_detail)
            TB_JSON_IN_ARRAY (out, "reasoning_details")
                for (const detail_t *detail = stream->first_detail; detail; detail = detail->next)
                    put_detail(out, detail);
        tb_chat_calls_put_state(out, &stream->calls);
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
