/* Google's Gemini API: reads its answers. */
#include "core/utf8.h"
#include "history/limits.h"
#include "provider/encode.h"
#include "provider/finish_reason.h"
#include "provider/gemini_request.h"
#include "json/json.h"

typedef enum { TEXT, CALL, THOUGHT } kind_t;

typedef struct part {
    struct part *next;
    kind_t kind;
    size_t text_bytes;
    tb_partial_call_t *call;
    bool has_id;
    tb_buf_t *thought, *signature;
} part_t;

typedef struct {
    part_t *first, *last;
    size_t part_count;
    size_t calls_in_event;
    bool has_text; /* Blank text does not count, since the answer does not keep it. */
    bool needs_state;
} stream_t;

static part_t *add_part(tb_translation_t *tr, kind_t kind, tb_str_t signature) {
    stream_t *stream = tr->state;
    part_t *part = stream->last;
    if (kind == TEXT && part && part->kind == TEXT && part->signature->len + signature.len == 0)
        return part;
    if (++stream->part_count > TB_BLOCKS_MAX)
        tb_builder_over_limit(tr->builder, "the answer has more parts than the limit of %d",
                              TB_BLOCKS_MAX);
    part = TB_NEW(tr->pool, part_t, 1);
    part->kind = kind;
    part->thought = tb_builder_buffer(tr->builder);
    part->signature = tb_builder_buffer(tr->builder);
    tb_builder_keep(tr->builder, part->signature, signature);
    stream->needs_state = stream->needs_state || signature.len > 0;
    *(stream->last ? &stream->last->next : &stream->first) = part;
    stream->last = part;
    return part;
}

/* A call arrives whole. */
static void read_call(tb_translation_t *tr, const tb_json_t *call, part_t *part) {
    stream_t *stream = tr->state;
    const tb_str_t id = tb_json_get_string(call, "id"), args = tb_json_get_span(call, "args");
    part->has_id = id.len > 0;
    stream->needs_state = stream->needs_state || part->has_id;
    tb_partial_call_t *partial = tb_builder_call(tr->builder, id, stream->calls_in_event++);
    part->call = partial;
    tb_builder_name(tr->builder, partial, tb_json_get_string(call, "name"));
    const bool has_args = args.len > 0 && !tb_str_is(args, "null");
    tb_builder_input(tr->builder, partial,
                     has_args ? tb_utf8_repair(tr->pool, args) : TB_STR("{}"));
    tb_builder_close(tr->builder, partial);
}

static void count_text(tb_translation_t *tr, tb_str_t text, tb_str_t signature) {
    stream_t *stream = tr->state;
    stream->has_text = stream->has_text || !tb_utf8_blank(text);
    add_part(tr, TEXT, signature)->text_bytes += text.len;
}

static void read_part(tb_translation_t *tr, const tb_json_t *part) {
    const tb_json_t *call = tb_json_get(part, "functionCall");
    const tb_str_t text = tb_json_get_string(part, "text");
    const tb_str_t signature = tb_json_get_string(part, "thoughtSignature");
    if (tb_json_is(call, TB_JSON_OBJECT)) {
        read_call(tr, call, add_part(tr, CALL, signature));
    } else if (tb_json_get_bool(part, "thought")) {
        tb_builder_reasoning_delta(tr->builder, tb_json_get(part, "text"));
        if (signature.len > 0)
            tb_builder_keep(tr->builder, add_part(tr, THOUGHT, signature)->thought, text);
    } else if (tb_json_is(tb_json_get(part, "text"), TB_JSON_STRING) ||
               (signature.len > 0 && part->length == 1)) {
        count_text(tr, tb_builder_text_delta(tr->builder, tb_json_get(part, "text")), signature);
    } else {
        tb_builder_output(tr->builder, part->span);
    }
}

static void read_parts(tb_translation_t *tr, const tb_json_t *candidate) {
    stream_t *stream = tr->state;
    stream->calls_in_event = 0;
    TB_JSON_EACH_ITEM (part, tb_json_get(tb_json_get(candidate, "content"), "parts"))
        if (!tb_builder_ending(tr->builder))
            read_part(tr, part);
}

static void read_finish_reason(tb_translation_t *tr, const tb_json_t *candidate) {
    tb_finish_reason_read(tr, tb_json_get_string(candidate, "finishReason"));
    const tb_str_t rest = tr->has_stop_reason ? tb_builder_end_text(tr->builder) : TB_STR("");
    if (rest.len > 0)
        count_text(tr, rest, TB_STR(""));
}

static void read_block_reason(tb_translation_t *tr, const tb_json_t *feedback) {
    const tb_str_t reason = tb_json_get_string(feedback, "blockReason");
    if (reason.len == 0)
        return;
    const tb_turn_error_t error = {
        .code = 400,
        .kind = TB_ERROR_INPUT,
        .origin = TB_FROM_PROVIDER,
        .message =
            tb_pool_printf(tr->pool, "the provider blocked the prompt (%.*s)", TB_FMT(reason)),
    };
    tr->has_stop_reason = true;
    tb_builder_reject(tr->builder, &error);
}

/* The log shows the first of several candidates as the answer, and keeps the others as output. */
static void output_candidate(tb_translation_t *tr, const tb_json_t *candidate) {
    tb_builder_output(tr->builder, candidate->span);
    if (tb_json_get(candidate, "finishReason") || tb_str_has(candidate->span, "functionCall"))
        tb_builder_hold(tr->builder);
}

static void decode(tb_translation_t *tr, const tb_json_t *response) {
    const tb_json_t *usage = tb_json_get(response, "usageMetadata");
    if (tb_json_get(usage, "promptTokenCount"))
        *tb_builder_usage(tr->builder) = (tb_usage_t){
            .input_tokens = tb_json_get_count(usage, "promptTokenCount"),
            .output_tokens = tb_json_get_count(usage, "candidatesTokenCount") +
                             tb_json_get_count(usage, "thoughtsTokenCount"),
            .cached_input_tokens = tb_json_get_count(usage, "cachedContentTokenCount"),
            .reasoning_tokens = tb_json_get_count(usage, "thoughtsTokenCount"),
        };
    read_block_reason(tr, tb_json_get(response, "promptFeedback"));
    const tb_json_t *candidates = tb_json_get(response, "candidates");
    TB_JSON_EACH_ITEM (candidate, candidates) {
        if (tb_decoder_is_first_choice(tr, candidates, candidate)) {
            read_parts(tr, candidate);
            read_finish_reason(tr, candidate);
        } else {
            output_candidate(tr, candidate);
        }
    }
}

static void put_part(tb_buf_t *out, const part_t *part) {
    TB_JSON_IN_OBJECT (out, NULL) {
        if (part->kind == TEXT)
            tb_json_add_uint(out, "bytes", part->text_bytes);
        else if (part->kind == CALL)
            tb_json_add_bool(out, "call_has_id", part->has_id);
        else
            tb_json_add_string(out, "thought", tb_buf_str(part->thought));
        tb_json_add_optional(out, "signature", tb_buf_str(part->signature));
    }
}

static void put_state(tb_buf_t *out, const tb_translation_t *tr) {
    const stream_t *stream = tr->state;
    if (!stream->needs_state)
        return;
    TB_JSON_DOCUMENT (out) {
        tb_encode_state_tag(out, tr->target);
        TB_JSON_IN_ARRAY (out, "parts")
            for (const part_t *part = stream->first; part; part = part->next)
                if (part->call ? !tb_partial_call_is_dropped(part->call)
                               : stream->has_text || part->text_bytes == 0)
                    put_part(out, part);
    }
}

const tb_decoder_t tb_decoder_gemini = {
    .state_size = sizeof(stream_t),
    .decode = decode,
    .decode_whole = decode,
    .put_state = put_state, /* The usage may follow the finish reason. */
};

const tb_provider_t tb_provider_gemini = {
    .name = "gemini",
    .base_url = "https://generativelanguage.googleapis.com",
    .protocols = 1U << TB_PROTOCOL_GEMINI,
    .encode = tb_gemini_request,
    .decoder = &tb_decoder_gemini,
};
