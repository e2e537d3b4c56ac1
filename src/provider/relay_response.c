#include "provider/relay_response.h"

#include "core/crypto.h"
#include "core/redact.h"
#include "history/limits.h"
#include "provider/refusal.h"
#include "provider/relay_headers.h"

#define PIECE_MAX TB_MIB /* Of a whole body, in one event. */
#define SNIFFED_LEN 6    /* Enough to tell the first field of an event. */
#define NO_RUN SIZE_MAX

typedef enum {
    BODY_UNSURE, /* Some servers give a stream a wrong type, so its first bytes decide. */
    BODY_STREAM,
    BODY_WHOLE,
} body_kind_t;

struct tb_relay_response {
    tb_translation_t tr;
    const tb_decoder_t *decoder;
    tb_secrets_t secrets;
    bool hides_usage;
    tb_relay_head_t head; /* Its status is 0 until it has come. */
    bool is_head_due;
    body_kind_t kind;
    tb_sse_splitter_t splitter;
    tb_sse_t sse;
    tb_buf_t unread; /* The start of an event, or of a body that is no stream. */

    tb_buf_t out; /* What is passed on. The first `given` bytes have been. */
    size_t given;
    size_t calls_at, ending_at; /* Where those runs begin in `out`, or NO_RUN. */
    size_t held;                /* All bytes so far that wait for the ending. */

    bool has_content; /* See tb_relay_data_t. */
    bool was_reported;
    bool may_be_error;  /* Of a body that is no stream. */
    bool is_over_limit; /* Nothing more passes, since the log would not have it. */
    tb_event_t ending;
};

/* ---- Responses that are no answer of a model ---- */

static void read_count(tb_translation_t *tr, const tb_json_t *body) {
    tb_builder_output(tr->builder, body->span);
}

static void read_embeddings(tb_translation_t *tr, const tb_json_t *body) {
    const tb_json_t *data = tb_json_get(body, "data"), *usage = tb_json_get(body, "usage");
    const uint64_t tokens = tb_json_get_count(usage, "prompt_tokens");
    tb_builder_usage(tr->builder)->input_tokens =
        tokens ? tokens : tb_json_get_count(usage, "total_tokens");
    tb_builder_output(tr->builder, tb_pool_printf(tr->pool, "{\"vectors\":%zu,\"sha256\":\"%s\"}",
                                                  tb_json_item_count(data),
                                                  tb_sha256(tb_json_span(data ? data : body)).hex));
}

static const tb_decoder_t count_decoder = {.decode_whole = read_count};
static const tb_decoder_t embeddings_decoder = {.decode_whole = read_embeddings};

static const tb_decoder_t *const decoders[TB_ENDPOINT_UNKNOWN] = {
    [TB_ENDPOINT_MESSAGES] = &tb_decoder_messages,
    [TB_ENDPOINT_MESSAGES_COUNT] = &count_decoder,
    [TB_ENDPOINT_CHAT] = &tb_decoder_chat,
    [TB_ENDPOINT_RESPONSES] = &tb_decoder_responses,
    [TB_ENDPOINT_EMBEDDINGS] = &embeddings_decoder,
    [TB_ENDPOINT_GEMINI] = &tb_decoder_gemini,
    [TB_ENDPOINT_GEMINI_STREAM] = &tb_decoder_gemini,
    [TB_ENDPOINT_GEMINI_COUNT] = &count_decoder,
};

/* ---- What is passed on ---- */

static const tb_event_t *ending_of(const tb_relay_response_t *r) {
    return tb_builder_ending(r->tr.builder);
}

static bool has_failed(const tb_relay_response_t *r, tb_error_origin_t origin) {
    const tb_event_t *ending = ending_of(r);
    return ending && ending->type == TB_EVENT_ERROR && ending->error.origin == origin;
}

/* A word that is blanked by its form may begin with the letter of an escape, as after "\n". The
 * backslash then goes too, or the JSON would be broken. */
static void add_blanked(tb_buf_t *out, tb_str_t bytes, tb_secrets_t secrets) {
    const tb_redaction_t redaction = {
        .secrets = secrets, .is_error_message = true, .max = SIZE_MAX};
    tb_pool_t *pool = tb_pool_new();
    tb_str_t rest = tb_redact_with(pool, bytes, &redaction);
    for (const char *slash; rest.len > 1 && (slash = memchr(rest.ptr, '\\', rest.len - 1));) {
        const size_t before = (size_t)(slash - rest.ptr);
        const bool is_stray = tb_str_starts(tb_str_skip(rest, before + 1), TB_REDACTED);
        tb_buf_add(out, (tb_str_t){rest.ptr, is_stray ? before : before + 2});
        rest = tb_str_skip(rest, before + (is_stray ? 1 : 2));
    }
    tb_buf_add(out, rest);
    tb_pool_free(pool);
}

/* An event or a body of any other shape may be an error that we do not recognize. */
static bool has_shape_of_answer(const tb_relay_response_t *r, const tb_json_t *value) {
    if (r->decoder == &count_decoder)
        return true; /* It is blanked before it is read. */
    if (r->decoder == &tb_decoder_chat)
        return tb_json_get(value, "choices") || tb_json_get(value, "usage");
    if (r->decoder == &tb_decoder_gemini)
        return tb_json_get(value, "candidates") || tb_json_get(value, "usageMetadata");
    if (r->decoder == &embeddings_decoder)
        return tb_json_get(value, "data") != NULL;
    const tb_str_t type = tb_json_get_string(value, "type");
    if (r->decoder == &tb_decoder_messages)
        return tb_str_starts(type, "message") || tb_str_starts(type, "content_block") ||
               tb_json_get(value, "content");
    return (tb_str_starts(type, "response.") && !tb_str_has(type, "error")) ||
           tb_json_first_item(tb_json_get(value, "output"));
}

/* Calls that have not been given yet then wait for the ending too, which saves a sync. */
static void begin_holding(tb_relay_response_t *r) {
    if (r->ending_at == NO_RUN)
        r->ending_at = r->calls_at == NO_RUN ? r->out.len : r->calls_at;
}

static void forget_given(tb_relay_response_t *r) {
    if (r->given == 0 || r->given < r->out.len)
        return;
    tb_buf_consume(&r->out, r->given);
    r->given = 0;
    r->calls_at = NO_RUN;
    if (r->ending_at != NO_RUN)
        r->ending_at = 0;
}

static tb_str_t slice(const tb_buf_t *buf, size_t start, size_t end) {
    return start < end ? (tb_str_t){buf->data + start, end - start} : TB_STR("");
}

bool tb_relay_response_next(tb_relay_response_t *r, tb_event_t *event) {
    if (r->is_head_due) {
        r->is_head_due = false;
        *event = (tb_event_t){TB_EVENT_RELAY_HEAD, .head = r->head};
        return true;
    }
    forget_given(r);
    if (!r->head.is_stream && r->ending_at == NO_RUN)
        return false;
    const size_t start = r->given;
    const bool is_split = !r->head.is_stream && r->out.len - start > PIECE_MAX;
    const size_t end = r->given = is_split ? start + PIECE_MAX : r->out.len;
    const size_t ending_at = r->ending_at < end ? r->ending_at : end;
    const size_t calls_at = r->calls_at < ending_at ? r->calls_at : ending_at;
    event->type = TB_EVENT_RELAY_DATA;
    event->data.at_once = slice(&r->out, start, calls_at);
    event->data.after_calls = slice(&r->out, calls_at, ending_at);
    event->data.after_ending = slice(&r->out, start > ending_at ? start : ending_at, end);
    event->data.has_content = r->has_content;
    tb_builder_take_changes(r->tr.builder, &event->data);
    return end > start || event->data.text.len > 0 || event->data.call_count > 0;
}

/* ---- Errors ---- */

/* The agent wrote this request, so a refusal of it says nothing about the operator's settings. */
static void refuse(tb_relay_response_t *r, tb_str_t report) {
    tb_turn_error_t error =
        tb_refusal_read(&r->tr, r->head.status < 300 ? 200 : r->head.status, report);
    if (error.kind == TB_ERROR_CONFIG && (error.code == 400 || error.code == 422))
        error.kind = TB_ERROR_OTHER;
    error.remedy = 0;
    tb_builder_end_with_error(r->tr.builder, &error);
}

/* Returns true if `value` reports an error. A Chat server may put one beside a last piece of the
 * answer, or into the choice. */
static bool read_error(tb_relay_response_t *r, const tb_json_t *value, tb_decode_t *decode) {
    const tb_json_t *choice = tb_json_first_item(tb_json_get(value, "choices"));
    const tb_json_t *report = tb_refusal_is(value) ? value : tb_refusal_is(choice) ? choice : NULL;
    if (!report)
        return false;
    if (choice && r->decoder == &tb_decoder_chat)
        decode(&r->tr, value);
    refuse(r, report->span);
    return true;
}

static void refuse_address(tb_relay_response_t *r) {
    const tb_turn_error_t error =
        tb_refusal_of_address(&r->tr, r->head.status, "neither JSON nor an event stream");
    tb_builder_end_with_error(r->tr.builder, &error);
}

static void exceed(tb_relay_response_t *r, const char *what, size_t limit) {
    r->is_over_limit = true;
    tb_builder_over_limit(r->tr.builder,
                          "the provider sent %s that is larger than the limit of %zu MiB; ask for "
                          "less at once",
                          what, limit / TB_MIB);
}

/* ---- A stream ---- */

typedef enum { AS_IT_IS, BLANKED, LEFT_OUT } treatment_t;

static bool is_usage_chunk(const tb_json_t *chunk) {
    return !tb_json_first_item(tb_json_get(chunk, "choices")) && tb_json_get_given(chunk, "usage");
}

/* Whether a Chat chunk has more than a role, as the first of a stream does not. */
static bool has_delta(const tb_json_t *chunk) {
    TB_JSON_EACH_ITEM (choice, tb_json_get(chunk, "choices"))
        TB_JSON_EACH_MEMBER (member, tb_json_get(choice, "delta"))
            if (!tb_str_is(member->key, "role") &&
                (tb_json_string(member).len > 0 || tb_json_first_item(member) ||
                 tb_json_first_member(member)))
                return true;
    return false;
}

static bool is_content(const tb_relay_response_t *r, const tb_json_t *value) {
    static const char *const openings[] = {"message_start",        "ping",
                                           "response.created",     "response.queued",
                                           "response.in_progress", NULL};
    if (r->decoder == &tb_decoder_chat)
        return has_delta(value);
    if (r->decoder == &tb_decoder_gemini)
        return tb_json_first_item(tb_json_get(value, "candidates")) != NULL;
    return !tb_str_is_one_of(tb_json_get_string(value, "type"), openings);
}

static treatment_t read_value(tb_relay_response_t *r, const tb_json_t *value) {
    if (read_error(r, value, r->decoder->decode))
        return BLANKED;
    tb_builder_begin(r->tr.builder);
    r->decoder->decode(&r->tr, value);
    if (has_failed(r, TB_FROM_PROVIDER))
        return BLANKED;
    r->has_content = r->has_content || is_content(r, value);
    if (r->hides_usage && is_usage_chunk(value))
        return LEFT_OUT;
    return has_shape_of_answer(r, value) ? AS_IT_IS : BLANKED;
}

/* The log keeps what we cannot read, since the agent may be able to. */
static void keep_unreadable(tb_relay_response_t *r, tb_str_t data) {
    tb_builder_fail(r->tr.builder, "the provider sent an event that is not a JSON object");
    tb_buf_t blanked = {0};
    add_blanked(&blanked, data, r->secrets);
    tb_builder_output(r->tr.builder, tb_buf_str(&blanked));
    tb_buf_free(&blanked);
}

static treatment_t read_event(tb_relay_response_t *r, const tb_sse_event_t *event) {
    const tb_str_t data = tb_str_trim(event->data);
    if (tb_str_is(event->name, "error")) {
        refuse(r, data);
        return BLANKED;
    }
    if (tb_str_is(data, "[DONE]")) {
        if (r->decoder->put_state)
            tb_decoder_finish(r->decoder, &r->tr);
        return AS_IT_IS;
    }
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *value = tb_json_read_outline(pool, data, &(tb_err_t){0});
    treatment_t treatment = BLANKED;
    if (tb_json_is(value, TB_JSON_OBJECT))
        treatment = read_value(r, value);
    else if (data.len > 0 && !tb_str_is(event->name, "ping"))
        keep_unreadable(r, data);
    tb_pool_free(pool);
    return treatment;
}

/* `block` is an event with its blank line, or lines that make no event. Gemini may end a stream
 * with an error that is bare JSON. */
static treatment_t read_block(tb_relay_response_t *r, tb_str_t block) {
    if (ending_of(r))
        return BLANKED;
    tb_sse_event_t event;
    tb_str_t rest = block;
    treatment_t treatment = BLANKED;
    if (tb_sse_next(&r->sse, &rest, &event) == TB_SSE_EVENT)
        treatment = read_event(r, &event);
    else if (tb_refusal_is_in(block))
        refuse(r, block);
    r->was_reported = has_failed(r, TB_FROM_PROVIDER);
    r->is_over_limit = has_failed(r, TB_FROM_TIGHTBEAM);
    return r->is_over_limit ? LEFT_OUT : treatment;
}

static void pass_block(tb_relay_response_t *r, tb_str_t block, treatment_t treatment) {
    const tb_log_need_t need = tb_builder_take_need(r->tr.builder);
    if (need == TB_NEEDS_ENDING || r->tr.has_stop_reason || ending_of(r))
        begin_holding(r);
    else if (need == TB_NEEDS_CALLS && r->calls_at == NO_RUN)
        r->calls_at = r->out.len;
    if (r->ending_at != NO_RUN && (r->held += block.len) > TB_RELAY_HELD_MAX)
        exceed(r, "an end of its stream", TB_RELAY_HELD_MAX);
    else if (treatment == AS_IT_IS)
        tb_buf_add(&r->out, block);
    else if (treatment == BLANKED)
        add_blanked(&r->out, block, r->secrets);
}

static void feed_stream(tb_relay_response_t *r, tb_str_t bytes) {
    forget_given(r);
    while (bytes.len > 0 && !r->is_over_limit) {
        tb_str_t block = bytes;
        const bool is_whole = tb_sse_split(&r->splitter, &bytes);
        block.len -= bytes.len;
        if (r->unread.len + block.len > TB_RELAY_EVENT_MAX) {
            exceed(r, "an event", TB_RELAY_EVENT_MAX);
            return;
        }
        if (!is_whole || r->unread.len > 0) {
            tb_buf_add(&r->unread, block);
            block = tb_buf_str(&r->unread);
        }
        if (is_whole) {
            pass_block(r, block, read_block(r, block));
            tb_buf_consume(&r->unread, r->unread.len);
        }
    }
}

static void begin_stream(tb_relay_response_t *r) {
    r->kind = BODY_STREAM;
    r->head.is_stream = r->is_head_due = true;
    tb_buf_t start = r->unread;
    r->unread = (tb_buf_t){0};
    feed_stream(r, tb_buf_str(&start));
    tb_buf_free(&start);
}

/* Some servers leave out the blank line after their last event. Such a rest passes only if it is
 * whole and leaves the answer ended, since no error of ours could follow it. */
static void read_last_block(tb_relay_response_t *r) {
    const size_t len = r->unread.len;
    tb_buf_puts(&r->unread, "\n\n");
    const tb_str_t block = tb_buf_str(&r->unread), text = tb_str_trim(block);
    const tb_str_t last = tb_str_skip(text, text.len > 0 ? text.len - 1 : 0);
    if (!tb_str_is(last, "}") && !tb_str_is(last, "]"))
        return;
    const treatment_t treatment = read_block(r, block);
    if (ending_of(r) || (r->decoder->put_state && r->tr.has_stop_reason && treatment != BLANKED))
        pass_block(r, (tb_str_t){block.ptr, len}, treatment);
}

static void end_stream(tb_relay_response_t *r, const tb_turn_error_t *cause) {
    forget_given(r);
    const bool has_whole_rest = !cause || tb_refusal_is_in(tb_buf_str(&r->unread));
    if (r->unread.len > 0 && has_whole_rest && !r->is_over_limit)
        read_last_block(r);
    if (r->decoder->put_state && r->tr.has_stop_reason && !ending_of(r))
        tb_decoder_finish(r->decoder, &r->tr);
}

/* ---- A body that is no stream ---- */

static void sniff(tb_relay_response_t *r) {
    const tb_str_t text = tb_str_skip_bom(tb_buf_str(&r->unread));
    const size_t blank = (size_t)(tb_str_trim(text).ptr - text.ptr);
    const tb_str_t start = tb_str_skip(text, blank);
    if (start.len < SNIFFED_LEN && r->unread.len < PIECE_MAX)
        return;
    r->kind = BODY_WHOLE;
    if (tb_str_starts(start, "data:") || tb_str_starts(start, "event:") ||
        tb_str_starts(start, ":"))
        begin_stream(r);
}

static void feed_whole(tb_relay_response_t *r, tb_str_t bytes) {
    const bool is_error = r->head.status >= 300;
    const size_t room = (is_error ? TB_RELAY_ERROR_MAX : TB_RELAY_HELD_MAX) - r->unread.len;
    tb_buf_add(&r->unread, (tb_str_t){bytes.ptr, bytes.len < room ? bytes.len : room});
    if (bytes.len > room && is_error)
        refuse(r, tb_buf_str(&r->unread));
    else if (bytes.len > room)
        exceed(r, "an answer", TB_RELAY_HELD_MAX);
    else if (r->kind == BODY_UNSURE)
        sniff(r);
}

static void decode_whole(tb_relay_response_t *r, const tb_json_t *value) {
    if (ending_of(r) || read_error(r, value, r->decoder->decode_whole))
        return;
    r->may_be_error = r->may_be_error || !has_shape_of_answer(r, value);
    tb_builder_begin(r->tr.builder);
    r->decoder->decode_whole(&r->tr, value);
}

static void blank_unread(tb_relay_response_t *r) {
    tb_buf_t blanked = {0};
    add_blanked(&blanked, tb_buf_str(&r->unread), r->secrets);
    tb_buf_free(&r->unread);
    r->unread = blanked;
}

/* Without "alt=sse", Gemini's stream is one array of chunks. Vectors are not read into a tree. */
static bool read_answer(tb_relay_response_t *r) {
    /* The log keeps the whole body of a count. */
    if (r->decoder == &count_decoder)
        blank_unread(r);
    tb_pool_t *pool = tb_pool_new();
    const tb_str_t text = tb_str_skip_bom(tb_buf_str(&r->unread));
    const tb_json_rules_t shallow = {2, TB_JSON_VALUES_MAX, .skips_deeper = true};
    const tb_json_t *body = r->decoder->decode
                                ? tb_json_read_outline(pool, text, &(tb_err_t){0})
                                : tb_json_read_with(pool, text, &shallow, &(tb_err_t){0});
    const bool is_list = tb_json_is(body, TB_JSON_ARRAY) && r->decoder == &tb_decoder_gemini;
    const bool is_answer = is_list || tb_json_is(body, TB_JSON_OBJECT);
    if (is_list)
        TB_JSON_EACH_ITEM (chunk, body)
            decode_whole(r, chunk);
    else if (is_answer)
        decode_whole(r, body);
    tb_pool_free(pool);
    if (is_answer && !ending_of(r))
        tb_decoder_finish(r->decoder, &r->tr);
    return is_answer;
}

/* A body with no stop reason may be an error in a shape that we do not know. */
static void pass_whole(tb_relay_response_t *r) {
    r->is_head_due = true;
    r->was_reported = has_failed(r, TB_FROM_PROVIDER);
    begin_holding(r);
    if (r->was_reported || r->may_be_error || (r->decoder->decode && !r->tr.has_stop_reason)) {
        add_blanked(&r->out, tb_buf_str(&r->unread), r->secrets);
    } else {
        r->out = r->unread;
        r->unread = (tb_buf_t){0};
    }
}

static void end_whole(tb_relay_response_t *r, const tb_turn_error_t *cause) {
    if (r->head.status >= 400) {
        refuse(r, tb_buf_str(&r->unread));
        if (!cause)
            pass_whole(r);
    } else if (cause) {
        tb_builder_begin(r->tr.builder);
    } else if (!read_answer(r)) {
        refuse_address(r);
    } else if (!has_failed(r, TB_FROM_TIGHTBEAM)) {
        pass_whole(r);
    }
}

/* ---- The interface ---- */

tb_relay_response_t *tb_relay_response_new(tb_pool_t *pool, const tb_target_t *target,
                                           tb_secrets_t secrets, tb_endpoint_t endpoint,
                                           bool hides_usage) {
    tb_relay_response_t *r = TB_NEW(pool, tb_relay_response_t, 1);
    *r = (tb_relay_response_t){
        .tr = {.pool = pool,
               .target = target,
               .builder = tb_builder_new(pool, NULL, NULL),
               .state = tb_pool_alloc(pool, decoders[endpoint]->state_size)},
        .decoder = decoders[endpoint],
        .secrets = secrets,
        .hides_usage = hides_usage,
        .kind = BODY_WHOLE,
        .calls_at = NO_RUN,
        .ending_at = NO_RUN,
    };
    return r;
}

void tb_relay_response_free(tb_relay_response_t *r) {
    if (!r)
        return;
    tb_builder_free(r->tr.builder);
    tb_sse_free(&r->sse);
    tb_buf_free(&r->unread);
    tb_buf_free(&r->out);
}

void tb_relay_response_header(tb_relay_response_t *r, tb_str_t name, tb_str_t value) {
    tb_relay_keep_header(r->tr.pool, &r->head.headers, (tb_header_t){name, value}, r->secrets);
}

static bool is_typed_as_stream(const tb_headers_t *headers) {
    for (size_t i = 0; i < headers->count; i++)
        if (tb_str_is(headers->items[i].name, "content-type"))
            return strcasestr(headers->items[i].value.ptr, "text/event-stream") != NULL;
    return false;
}

void tb_relay_response_head(tb_relay_response_t *r, int status) {
    r->head.status = status;
    if (status >= 300 && status < 400)
        refuse_address(r);
    if (status != 200 || !r->decoder->decode)
        return;
    r->kind = BODY_UNSURE;
    if (is_typed_as_stream(&r->head.headers))
        begin_stream(r);
}

bool tb_relay_response_feed(tb_relay_response_t *r, tb_str_t bytes) {
    if (r->kind == BODY_STREAM)
        feed_stream(r, bytes);
    else if (!ending_of(r) && bytes.len > 0)
        feed_whole(r, bytes);
    return ending_of(r) != NULL;
}

static void describe_ending(tb_relay_response_t *r) {
    if (r->decoder->put_output)
        r->decoder->put_output(&r->tr);
    r->ending = *ending_of(r);
    tb_relay_end_t *end = &r->ending.relay_end;
    tb_builder_describe_end(r->tr.builder, end);
    if (end->note.len > 0)
        end->note = tb_redact_with(
            r->tr.pool, end->note,
            &(tb_redaction_t){r->secrets, .is_error_message = true, .max = TB_ERROR_TEXT_MAX});
    end->response_id = r->tr.response_id;
    end->was_reported = r->was_reported;
}

void tb_relay_response_end(tb_relay_response_t *r, const tb_turn_error_t *cause) {
    const tb_turn_error_t too_early = {
        502, .origin = TB_FROM_PROVIDER,
        .message = TB_STR("the provider's stream ended before the answer did; try again")};
    if (r->kind == BODY_STREAM)
        end_stream(r, cause);
    else if (r->head.status && !ending_of(r))
        end_whole(r, cause);
    tb_builder_end_with_error(r->tr.builder, cause ? cause : &too_early);
    tb_buf_free(&r->unread);
    describe_ending(r);
}

const tb_event_t *tb_relay_response_ending(const tb_relay_response_t *r) {
    return &r->ending;
}

size_t tb_relay_response_waiting(const tb_relay_response_t *r) {
    return r->out.len - r->given;
}

size_t tb_relay_response_size(const tb_relay_response_t *r) {
    return r->unread.len + r->out.len + tb_builder_memory(r->tr.builder);
}

tb_str_t tb_relay_response_error_body(const tb_relay_response_t *r) {
    return r->head.status >= 400 ? tb_buf_str(&r->unread) : TB_STR("");
}

tb_usage_t tb_relay_response_usage(const tb_relay_response_t *response) {
    return *tb_builder_usage(response->tr.builder);
}
