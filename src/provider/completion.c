#include "provider/completion.h"

#include "conf/extra.h"
#include "provider/arguments.h"
#include "provider/cloud.h"
#include "provider/refusal.h"
#include "provider/responses_request.h"

#include <string.h>

struct tb_completion {
    tb_translation_t tr;
    const tb_provider_t *provider;
    const tb_decoder_t *decoder;
    int status; /* 0 until the head has come. */
    bool is_stream;
    tb_sse_t sse;
    tb_buf_t error_body; /* For a stream: the bytes since its last event. */
};

static void use_decoder(tb_completion_t *completion, const tb_decoder_t *decoder) {
    completion->decoder = decoder;
    completion->tr.state = decoder ? tb_pool_alloc(completion->tr.pool, decoder->state_size) : NULL;
}

tb_completion_t *tb_completion_new(tb_pool_t *pool, const tb_target_t *target, tb_sink_t *sink,
                                   void *ctx) {
    tb_completion_t *completion = TB_NEW(pool, tb_completion_t, 1);
    completion->provider = target->provider;
    completion->tr = (tb_translation_t){
        .pool = pool,
        .target = target,
        .builder = tb_builder_new(pool, sink, ctx),
    };
    use_decoder(completion, target->provider->decoder);
    return completion;
}

void tb_completion_free(tb_completion_t *completion) {
    if (!completion)
        return;
    tb_builder_free(completion->tr.builder);
    tb_sse_free(&completion->sse);
    tb_buf_free(&completion->error_body);
}

const tb_event_t *tb_completion_ending(const tb_completion_t *completion) {
    return tb_builder_ending(completion->tr.builder);
}

bool tb_completion_begin(tb_completion_t *completion, const tb_assignment_t *assignment,
                         tb_post_t *post) {
    *post = (tb_post_t){0};
    tb_err_t err;
    tb_str_t extra;
    if (!tb_extra_check(completion->tr.pool, assignment->extra, &extra, &err)) {
        const tb_turn_error_t error = {.code = 500,
                                       .kind = TB_ERROR_CONFIG,
                                       .origin = TB_FROM_TIGHTBEAM,
                                       .message = tb_str(err.text)};
        tb_builder_end_with_error(completion->tr.builder, &error);
        return false;
    }
    if (!tb_str_is(extra, "{}"))
        completion->tr.extra = tb_json_read(completion->tr.pool, extra, &err);
    if (completion->provider->answer) {
        completion->provider->answer(&completion->tr, assignment);
        return false;
    }
    tb_builder_expect(completion->tr.builder, assignment);
    completion->tr.tool_count = assignment->tool_count;
    if (tb_responses_is_chosen(&completion->tr)) {
        use_decoder(completion, &tb_decoder_responses);
        tb_responses_request(&completion->tr, assignment, post);
    } else {
        completion->provider->encode(&completion->tr, assignment, post);
    }
    const bool is_gemini = post->endpoint == TB_ENDPOINT_GEMINI_STREAM;
    tb_cloud_address(completion->tr.pool, completion->tr.target, is_gemini ? "alt=sse" : NULL,
                     post);
    if (!tb_completion_ending(completion))
        return true;
    tb_buf_free(&post->body);
    *post = (tb_post_t){0};
    return false;
}

const tb_notes_t *tb_completion_notes(const tb_completion_t *completion) {
    return &completion->tr.notes;
}

bool tb_completion_head(tb_completion_t *completion, int status, const char *content_type) {
    completion->status = status;
    /* Some servers give a stream a wrong type, so only JSON and HTML are taken for no stream. */
    completion->is_stream =
        status == 200 && !strcasestr(content_type, "/json") && !strcasestr(content_type, "html");
    return completion->is_stream;
}

static void refuse(tb_completion_t *completion, tb_str_t body) {
    const tb_translation_t *tr = &completion->tr;
    const int status = completion->status < 300 ? 200 : completion->status;
    const tb_turn_error_t error = tb_refusal_read(tr, status, body);
    tb_builder_end_with_error(tr->builder, &error);
}

static void end_stream(tb_completion_t *completion, const tb_turn_error_t *cause) {
    /* Gemini may end a stream with an error that is bare JSON, and no event. */
    if (tb_refusal_is_in(tb_buf_str(&completion->error_body)))
        refuse(completion, tb_buf_str(&completion->error_body));
    /* Some servers go on after a stop reason, which then does not show that nothing was lost. */
    const bool is_cut =
        cause && tb_builder_size(completion->tr.builder) > completion->tr.size_at_stop;
    if (completion->decoder->put_state && completion->tr.has_stop_reason && !is_cut)
        tb_decoder_finish(completion->decoder, &completion->tr);
    if (cause)
        tb_builder_end_with_error(completion->tr.builder, cause);
    tb_builder_fail(completion->tr.builder,
                    "the provider's stream ended before the answer did; try again");
}

static void read_event(tb_completion_t *completion, const tb_sse_event_t *event) {
    const tb_str_t data = tb_str_trim(event->data);
    if (tb_str_is(event->name, "error")) {
        refuse(completion, data);
        return;
    }
    if (tb_str_is(data, "[DONE]")) {
        end_stream(completion, NULL);
        return;
    }
    if (data.len == 0 || tb_str_is(event->name, "ping"))
        return;
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *value = tb_json_read(pool, data, &err);
    if (!value)
        value = tb_json_read(pool, tb_escape_controls(pool, data), &(tb_err_t){0});
    const tb_json_t *choice = tb_json_first_item(tb_json_get(value, "choices"));
    if (!tb_json_is(value, TB_JSON_OBJECT))
        tb_builder_fail(completion->tr.builder, "the provider sent an event that is %s; try again",
                        value ? "not a JSON object" : err.text);
    else if (tb_refusal_is(value))
        refuse(completion, value->span);
    else if (tb_refusal_is(choice))
        refuse(completion, tb_json_span(choice));
    else {
        tb_builder_begin(completion->tr.builder);
        completion->decoder->decode(&completion->tr, value);
    }
    tb_pool_free(pool);
}

static void end_error_body(tb_completion_t *completion) {
    const tb_translation_t *tr = &completion->tr;
    const tb_str_t body = tb_buf_str(&completion->error_body);
    if (completion->status >= 400 || (completion->status < 300 && tb_refusal_is_in(body))) {
        refuse(completion, body);
    } else {
        const tb_turn_error_t error =
            tb_refusal_of_address(tr, completion->status, "no event stream");
        tb_builder_end_with_error(tr->builder, &error);
    }
}

/* Returns false once there is no room for more. */
static bool add_to_error_body(tb_completion_t *completion, tb_str_t bytes) {
    const size_t room = TB_ERROR_BODY_MAX - completion->error_body.len;
    tb_buf_add(&completion->error_body, (tb_str_t){bytes.ptr, bytes.len < room ? bytes.len : room});
    return bytes.len < room;
}

void tb_completion_feed(tb_completion_t *completion, tb_str_t bytes) {
    if (!completion->is_stream && !tb_completion_ending(completion) &&
        !add_to_error_body(completion, bytes))
        end_error_body(completion);
    while (completion->is_stream && bytes.len > 0 && !tb_completion_ending(completion)) {
        tb_sse_event_t event;
        const tb_str_t unread = bytes;
        const tb_sse_result_t result = tb_sse_next(&completion->sse, &bytes, &event);
        if (result == TB_SSE_EVENT) {
            completion->error_body.len = 0;
            read_event(completion, &event);
        } else if (result == TB_SSE_NEEDS_MORE) {
            add_to_error_body(completion, unread);
        } else {
            tb_builder_over_limit(
                completion->tr.builder,
                "the provider sent an event that is larger than the limit of %zu MiB",
                TB_SSE_EVENT_MAX / TB_MIB);
        }
    }
}

void tb_completion_end(tb_completion_t *completion, const tb_turn_error_t *cause) {
    if (tb_completion_ending(completion))
        return;
    if (completion->status && !completion->is_stream)
        end_error_body(completion);
    else
        end_stream(completion, cause);
}

size_t tb_completion_size(const tb_completion_t *completion) {
    return tb_builder_memory(completion->tr.builder) + completion->sse.line.len +
           completion->sse.data.len;
}

tb_usage_t tb_completion_usage(const tb_completion_t *completion) {
    return *tb_builder_usage(completion->tr.builder);
}
