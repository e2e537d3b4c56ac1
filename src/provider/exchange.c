#include "provider/exchange.h"

#include "conf/extra.h"
#include "provider/refusal.h"
#include "json/json_series.h"

#include <string.h>

struct tb_exchange {
    tb_translation_t tr;
    const tb_provider_t *provider;
    int status; /* 0 until the head has come. */
    bool is_stream;
    tb_sse_t sse;
    tb_json_series_t events;
    tb_buf_t error_body; /* Of a stream: what has come since its last event. */
};

tb_exchange_t *tb_exchange_new(tb_pool_t *pool, const tb_target_t *target, tb_sink_t *sink,
                               void *ctx) {
    tb_exchange_t *exchange = TB_NEW(pool, tb_exchange_t, 1);
    exchange->provider = target->provider;
    exchange->tr = (tb_translation_t){
        .pool = pool,
        .target = target,
        .builder = tb_builder_new(pool, sink, ctx),
        .state = tb_pool_alloc(pool, target->provider->state_size),
    };
    return exchange;
}

void tb_exchange_free(tb_exchange_t *exchange) {
    if (!exchange)
        return;
    tb_builder_free(exchange->tr.builder);
    tb_sse_free(&exchange->sse);
    tb_json_series_free(&exchange->events);
    tb_buf_free(&exchange->error_body);
}

const tb_event_t *tb_exchange_ending(const tb_exchange_t *exchange) {
    return tb_builder_ending(exchange->tr.builder);
}

bool tb_exchange_begin(tb_exchange_t *exchange, const tb_assignment_t *assignment,
                       tb_post_t *post) {
    *post = (tb_post_t){0};
    tb_err_t err;
    if (!tb_extra_check(exchange->tr.pool, assignment->extra, &exchange->tr.extra, &err)) {
        const tb_turn_error_t fault = {.code = 500,
                                       .kind = TB_ERROR_CONFIG,
                                       .origin = TB_FROM_TIGHTBEAM,
                                       .message = tb_str(err.text)};
        tb_builder_end_with_error(exchange->tr.builder, &fault);
        return false;
    }
    if (exchange->provider->answer) {
        exchange->provider->answer(exchange->tr.builder, assignment);
        return false;
    }
    exchange->provider->encode(&exchange->tr, assignment, post);
    return true;
}

bool tb_exchange_head(tb_exchange_t *exchange, int status, const char *content_type) {
    exchange->status = status;
    /* Some servers label a stream loosely, so only the labels of other things count against it. */
    exchange->is_stream =
        status == 200 && !strcasestr(content_type, "/json") && !strcasestr(content_type, "html");
    return exchange->is_stream;
}

static void refuse(tb_exchange_t *exchange, tb_str_t body) {
    const tb_translation_t *tr = &exchange->tr;
    const int status = exchange->status < 300 ? 200 : exchange->status;
    const tb_turn_error_t fault = tb_refusal_read(tr, status, body);
    tb_builder_end_with_error(tr->builder, &fault);
}

static bool holds_error(tb_str_t body) {
    json_t *value = tb_json_parse(body, &(tb_err_t){0});
    const bool found = tb_refusal_is(value);
    json_decref(value);
    return found;
}

static void finish_answer(const tb_exchange_t *exchange) {
    const tb_translation_t *tr = &exchange->tr;
    tb_buf_t *state = tb_builder_buffer(tr->builder);
    exchange->provider->put_state(state, tr);
    tb_builder_finish(tr->builder, tr->cut_short, tb_buf_str(state));
}

static void end_stream(tb_exchange_t *exchange, const tb_turn_error_t *cause) {
    /* Gemini may end a stream with an error that is bare JSON, and no event. */
    if (holds_error(tb_buf_str(&exchange->error_body)))
        refuse(exchange, tb_buf_str(&exchange->error_body));
    if (exchange->provider->put_state && exchange->tr.has_stop_reason)
        finish_answer(exchange);
    if (cause)
        tb_builder_end_with_error(exchange->tr.builder, cause);
    tb_builder_fail(exchange->tr.builder,
                    "the provider's stream ended before the answer did; try again");
}

static void read_event(tb_exchange_t *exchange, const tb_sse_event_t *event) {
    const tb_str_t data = tb_str_trim(event->data);
    if (tb_str_is(event->name, "error")) {
        refuse(exchange, data);
        return;
    }
    if (tb_str_is(data, "[DONE]")) {
        end_stream(exchange, NULL);
        return;
    }
    if (data.len == 0 || tb_str_is(event->name, "ping"))
        return;
    tb_err_t err;
    const json_t *value = tb_json_series_next(&exchange->events, data, &err);
    if (!json_is_object(value))
        tb_builder_fail(exchange->tr.builder, "the provider sent an event that is %s; try again",
                        value ? "not a JSON object" : err.text);
    else if (tb_refusal_is(value))
        refuse(exchange, data);
    else {
        tb_builder_begin(exchange->tr.builder);
        exchange->provider->decode(&exchange->tr, value, data);
    }
}

static void end_error_body(tb_exchange_t *exchange) {
    const tb_translation_t *tr = &exchange->tr;
    const tb_str_t body = tb_buf_str(&exchange->error_body);
    if (exchange->status >= 400 || (exchange->status < 300 && holds_error(body))) {
        refuse(exchange, body);
    } else {
        const bool redirect = exchange->status >= 300;
        const tb_turn_error_t fault = {
            .code = redirect ? exchange->status : 502,
            .kind = redirect ? TB_ERROR_CONFIG : TB_ERROR_OTHER,
            .origin = TB_FROM_PROVIDER,
            .message = tb_pool_printf(
                tr->pool, "%.*s answered with status %d and %s; check base-url",
                TB_FMT(tr->target->base_url.origin), exchange->status,
                redirect ? "a redirect, which the key must not follow" : "no event stream"),
        };
        tb_builder_end_with_error(tr->builder, &fault);
    }
}

/* Returns false once there is no room for more. */
static bool add_to_error_body(tb_exchange_t *exchange, tb_str_t bytes) {
    const size_t room = TB_ERROR_BODY_MAX - exchange->error_body.len;
    tb_buf_add(&exchange->error_body, (tb_str_t){bytes.ptr, bytes.len < room ? bytes.len : room});
    return bytes.len < room;
}

void tb_exchange_feed(tb_exchange_t *exchange, tb_str_t bytes) {
    if (!exchange->is_stream && !tb_exchange_ending(exchange) &&
        !add_to_error_body(exchange, bytes))
        end_error_body(exchange);
    while (exchange->is_stream && bytes.len > 0 && !tb_exchange_ending(exchange)) {
        tb_sse_event_t event;
        const tb_str_t unread = bytes;
        const tb_sse_result_t result = tb_sse_next(&exchange->sse, &bytes, &event);
        if (result == TB_SSE_EVENT) {
            exchange->error_body.len = 0;
            read_event(exchange, &event);
        } else if (result == TB_SSE_NEEDS_MORE) {
            add_to_error_body(exchange, unread);
        } else {
            tb_builder_over_limit(
                exchange->tr.builder,
                "the provider sent an event that is larger than the limit of %zu MiB",
                TB_SSE_EVENT_MAX / TB_MIB);
        }
    }
}

void tb_exchange_end(tb_exchange_t *exchange, const tb_turn_error_t *cause) {
    if (tb_exchange_ending(exchange))
        return;
    if (exchange->status && !exchange->is_stream)
        end_error_body(exchange);
    else
        end_stream(exchange, cause);
}
