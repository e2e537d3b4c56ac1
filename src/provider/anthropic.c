/* Anthropic's Messages API: reads its answers. */
#include "core/utf8.h"
#include "history/limits.h"
#include "provider/anthropic_request.h"
#include "provider/encode.h"
#include "provider/finish_reason.h"
#include "json/json.h"

typedef enum { TEXT, TOOL_USE, THINKING, REDACTED_THINKING, UNKNOWN } kind_t;

static const char *const kind_names[UNKNOWN] = {"text", "tool_use", "thinking",
                                                "redacted_thinking"};

typedef struct block {
    struct block *prev, *next;
    uint64_t index;
    kind_t kind;
    size_t text_bytes;
    tb_partial_call_t *call;
    tb_str_t id, name; /* Of the call, as the model wrote them. */
    /* The text of thinking. For a call: the input that came with its start, which is used if no
     * fragment follows. */
    tb_buf_t *content;
    tb_buf_t *signature; /* Or a redacted block's data. */
} block_t;

typedef struct {
    tb_hash_t prefix;
    block_t *first, *last;
    size_t block_count;
    tb_usage_t counts; /* The latest of each, as update_counts leaves them. */
} stream_t;

static void encode(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post) {
    stream_t *stream = tr->state;
    stream->prefix = tb_anthropic_request(tr, assignment, post);
}

/* The counts are running totals, and each may be absent or null. */
static void update_count(uint64_t *count, const tb_json_t *usage, const char *key) {
    if (tb_json_is(tb_json_get(usage, key), TB_JSON_NUMBER))
        *count = tb_json_get_count(usage, key);
}

/* Anthropic's `input_tokens` leaves out those of the cache, and so does the result's. */
static void update_counts(tb_usage_t *counts, const tb_json_t *given) {
    update_count(&counts->input_tokens, given, "input_tokens");
    update_count(&counts->cache_write_input_tokens, given, "cache_creation_input_tokens");
    update_count(&counts->cache_write_1h_input_tokens, tb_json_get(given, "cache_creation"),
                 "ephemeral_1h_input_tokens");
    update_count(&counts->cached_input_tokens, given, "cache_read_input_tokens");
    update_count(&counts->output_tokens, given, "output_tokens");
    update_count(&counts->reasoning_tokens, tb_json_get(given, "output_tokens_details"),
                 "thinking_tokens");
}

static void read_usage(tb_translation_t *tr, const tb_json_t *holder) {
    stream_t *stream = tr->state;
    const tb_json_t *given = tb_json_get(holder, "usage");
    if (!given)
        return;
    update_counts(&stream->counts, given);
    tb_usage_t *usage = tb_builder_usage(tr->builder);
    *usage = stream->counts;
    /* A compaction is billed, but the counts above leave it out. */
    TB_JSON_EACH_ITEM (iteration, tb_json_get(given, "iterations")) {
        tb_usage_t counts = {0};
        if (tb_str_is(tb_json_get_string(iteration, "type"), "compaction"))
            update_counts(&counts, iteration);
        tb_usage_add(usage, counts);
    }
    usage->input_tokens += usage->cache_write_input_tokens + usage->cached_input_tokens;
}

/* A block's start and its deltas use the same member names. */
static void read_content(tb_translation_t *tr, block_t *block, const tb_json_t *parts) {
    if (block->kind == TEXT) {
        block->text_bytes += tb_builder_text_delta(tr->builder, tb_json_get(parts, "text")).len;
    } else if (block->kind == TOOL_USE) {
        const tb_json_t *fragment = tb_json_get(parts, "partial_json");
        if (tb_json_string(fragment).len > 0)
            block->content->len = 0;
        tb_builder_input_delta(tr->builder, block->call, fragment);
    } else if (block->kind == THINKING) {
        tb_builder_keep_delta(tr->builder, block->content, tb_json_get(parts, "thinking"));
        tb_builder_reasoning_delta(tr->builder, tb_json_get(parts, "thinking"));
        tb_builder_keep(tr->builder, block->signature, tb_json_get_string(parts, "signature"));
    } else if (block->kind == REDACTED_THINKING) {
        tb_builder_keep(tr->builder, block->signature, tb_json_get_string(parts, "data"));
    } else if (tb_builder_observes(tr->builder)) {
        tb_builder_keep_delta(tr->builder, block->content, tb_json_get(parts, "partial_json"));
    }
}

static void start_block(tb_translation_t *tr, uint64_t index, const tb_json_t *start) {
    stream_t *stream = tr->state;
    if (++stream->block_count > TB_BLOCKS_MAX) {
        tb_builder_over_limit(tr->builder, "the answer has more blocks than the limit of %d",
                              TB_BLOCKS_MAX);
        return;
    }
    block_t *block = TB_NEW(tr->pool, block_t, 1);
    block->index = index;
    while (block->kind < UNKNOWN &&
           !tb_str_is(tb_json_get_string(start, "type"), kind_names[block->kind]))
        block->kind++;
    block->content = tb_builder_buffer(tr->builder);
    block->signature = tb_builder_buffer(tr->builder);
    block->prev = stream->last;
    *(stream->last ? &stream->last->next : &stream->first) = block;
    stream->last = block;

    if (block->kind == TOOL_USE) {
        block->id =
            tb_pool_copy(tr->pool, tb_utf8_cut(tb_json_get_string(start, "id"), TB_LABEL_MAX));
        block->name =
            tb_pool_copy(tr->pool, tb_utf8_cut(tb_json_get_string(start, "name"), TB_LABEL_MAX));
        block->call = tb_builder_call(tr->builder, tb_json_get_string(start, "id"), index);
        tb_builder_name(tr->builder, block->call, tb_json_get_string(start, "name"));
        const tb_json_t *input = tb_json_get(start, "input");
        if (tb_json_first_member(input) || tb_json_string(input).len > 0)
            tb_builder_keep(tr->builder, block->content, input->span);
    }
    if (block->kind == UNKNOWN)
        tb_builder_output(tr->builder, tb_json_span(start));
    read_content(tr, block, start);
}

static block_t *find_block(const tb_translation_t *tr, const tb_json_t *event) {
    const stream_t *stream = tr->state;
    const uint64_t index = tb_json_get_count(event, "index");
    block_t *block = stream->last;
    while (block && block->index != index)
        block = block->prev;
    return block;
}

static void continue_block(tb_translation_t *tr, const tb_json_t *event) {
    block_t *block = find_block(tr, event);
    const tb_json_t *delta = tb_json_get(event, "delta");
    if (block)
        read_content(tr, block, delta);
    else
        tb_builder_fail(tr->builder,
                        "the provider added to a block that it never began; try again");
    if (!block || (block->kind == UNKNOWN && !tb_json_get(delta, "partial_json")))
        tb_builder_output(tr->builder, tb_json_span(delta));
}

/* The input of a tool that the provider runs follows its block, with the fragments joined. */
static void output_input(tb_translation_t *tr, block_t *block) {
    tb_buf_t delta = {0};
    TB_JSON_DOCUMENT (&delta) {
        tb_json_add_cstring(&delta, "type", "input_json_delta");
        tb_json_add_string(&delta, "partial_json", tb_buf_str(block->content));
    }
    tb_builder_output(tr->builder, tb_buf_str(&delta));
    tb_buf_free(&delta);
    block->content->len = 0;
}

static void stop_block(tb_translation_t *tr, block_t *block) {
    if (block && block->kind == UNKNOWN && block->content->len > 0)
        output_input(tr, block);
    if (!block || block->kind != TOOL_USE)
        return;
    tb_builder_input(tr->builder, block->call,
                     tb_utf8_repair(tr->pool, tb_buf_str(block->content)));
    block->content->len = 0;
    tb_builder_close(tr->builder, block->call);
}

static void read_stop_reason(tb_translation_t *tr, const tb_json_t *delta) {
    const tb_str_t reason = tb_json_get_string(delta, "stop_reason");
    if (!tb_str_is(reason, "refusal")) {
        tb_finish_reason_read(tr, reason);
        return;
    }
    tr->has_stop_reason = true;
    /* The kind is INPUT, since every later turn would be refused too while the content stays. */
    const tb_str_t why = tb_json_get_string(tb_json_get(delta, "stop_details"), "explanation");
    const tb_turn_error_t error = {
        .code = 400,
        .kind = TB_ERROR_INPUT,
        .origin = TB_FROM_PROVIDER,
        .message = tb_pool_printf(tr->pool, "the provider stopped the answer with a refusal%s%.*s",
                                  why.len ? ": " : "", TB_FMT(why)),
    };
    tb_builder_reject(tr->builder, &error);
}

/* Thinking that was cut off has no signature, and would be refused. */
static bool is_signed(const block_t *block) {
    return block->signature->len > 0;
}

static void put_block(tb_buf_t *out, const block_t *block) {
    if (block->kind != TEXT && block->kind != TOOL_USE && !is_signed(block))
        return;
    if (block->kind == TOOL_USE && tb_partial_call_is_dropped(block->call))
        return;
    tb_json_open_object(out, NULL);
    tb_json_add_cstring(out, "type", kind_names[block->kind]);
    if (block->kind == TEXT)
        tb_json_add_uint(out, "bytes", block->text_bytes);
    if (block->kind == TOOL_USE) {
        tb_json_add_string(out, "id", block->id);
        tb_json_add_string(out, "name", block->name);
    }
    if (block->kind == THINKING)
        tb_json_add_string(out, "thinking", tb_buf_str(block->content));
    if (is_signed(block))
        tb_json_add_string(out, block->kind == THINKING ? "signature" : "data",
                           tb_buf_str(block->signature));
    tb_json_close_object(out);
}

static void finish(tb_translation_t *tr) {
    const stream_t *stream = tr->state;
    if (!tr->has_stop_reason)
        tb_builder_fail(tr->builder, "the provider's stream ended with no stop reason; try again");
    bool has_thinking = false;
    for (block_t *block = stream->last; block; block = block->prev) {
        has_thinking = has_thinking || is_signed(block);
        if (block->kind == TEXT)
            block->text_bytes += tb_builder_end_text(tr->builder).len;
        else if (block->kind == TOOL_USE && block->content->len > 0)
            stop_block(tr, block); /* The server has left that event out. */
    }
    tb_builder_settle(tr->builder, tr->cut_short);
    tb_buf_t *state = tb_builder_buffer(tr->builder);
    if (has_thinking) {
        TB_JSON_DOCUMENT (state) {
            tb_encode_state_tag(state, tr->target);
            tb_json_add_cstring(state, "prefix", stream->prefix.hex);
            TB_JSON_IN_ARRAY (state, "blocks")
                for (const block_t *block = stream->first; block; block = block->next)
                    put_block(state, block);
        }
    }
    tb_builder_finish(tr->builder, tb_buf_str(state));
}

static void decode(tb_translation_t *tr, const tb_json_t *event) {
    const tb_str_t type = tb_json_get_string(event, "type");
    if (tb_str_is(type, "content_block_delta")) {
        continue_block(tr, event);
    } else if (tb_str_is(type, "content_block_start")) {
        start_block(tr, tb_json_get_count(event, "index"), tb_json_get(event, "content_block"));
    } else if (tb_str_is(type, "content_block_stop")) {
        stop_block(tr, find_block(tr, event));
    } else if (tb_str_is(type, "message_start")) {
        read_usage(tr, tb_json_get(event, "message"));
    } else if (tb_str_is(type, "message_delta")) {
        read_usage(tr, event);
        read_stop_reason(tr, tb_json_get(event, "delta"));
    } else if (tb_str_is(type, "message_stop")) {
        finish(tr);
    }
}

static void decode_whole(tb_translation_t *tr, const tb_json_t *message) {
    const stream_t *stream = tr->state;
    read_usage(tr, message);
    TB_JSON_EACH_ITEM (block, tb_json_get(message, "content")) {
        if (tb_builder_ending(tr->builder))
            return;
        start_block(tr, stream->block_count, block);
        stop_block(tr, stream->last);
    }
    read_stop_reason(tr, message);
    finish(tr);
}

const tb_decoder_t tb_decoder_messages = {
    .state_size = sizeof(stream_t),
    .decode = decode,
    .decode_whole = decode_whole,
};

const tb_provider_t tb_provider_anthropic = {
    .name = "anthropic",
    .base_url = "https://api.anthropic.com",
    .protocols = 1U << TB_PROTOCOL_MESSAGES,
    .encode = encode,
    .decoder = &tb_decoder_messages,
};
