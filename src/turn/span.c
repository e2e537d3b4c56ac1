#include "turn/span.h"

tb_span_t *tb_span_new(const tb_span_origin_t *origin) {
    if (origin && origin->caller.has_parent && !(origin->caller.flags & TB_TRACE_SAMPLED))
        return NULL;
    tb_pool_t *pool = tb_pool_new();
    tb_span_t *span = TB_NEW(pool, tb_span_t, 1);
    span->pool = pool;
    span->origin = origin ? *origin : (tb_span_origin_t){.front_end = "channel"};
    return span;
}

void tb_span_free(tb_span_t *span) {
    if (span)
        tb_pool_free(span->pool);
}

void tb_span_note_first_delta(tb_span_t *span, tb_ms_t after) {
    if (!span)
        return;
    span->has_first_delta = true;
    span->first_delta = after;
}

static tb_span_error_t error_without_text(const tb_turn_error_t *error) {
    return (tb_span_error_t){error->code, error->kind, error->origin};
}

static void add_attempt(tb_span_t *span, const tb_record_t *ending) {
    tb_usage_add(&span->usage, ending->type == TB_RECORD_MESSAGE ? ending->message.usage
                                                                 : ending->ending.error.usage);
    if (ending->receipt && ending->receipt->has_cost) {
        span->has_cost = true;
        span->cost += ending->receipt->cost;
    }
}

void tb_span_note_fallback(tb_span_t *span, const tb_record_t *fallback, tb_ms_t after) {
    if (!span)
        return;
    add_attempt(span, fallback);
    if (span->fallback_count < TB_COUNT(span->fallbacks))
        span->fallbacks[span->fallback_count++] =
            (tb_span_fallback_t){after, tb_pool_copy(span->pool, fallback->ending.failed_model).ptr,
                                 tb_pool_copy(span->pool, fallback->ending.next_model).ptr,
                                 error_without_text(&fallback->ending.error)};
}

void tb_span_note_ending(tb_span_t *span, const tb_record_t *ending, const tb_turn_error_t *error) {
    if (ending)
        add_attempt(span, ending);
    if (ending && ending->receipt) {
        span->provider = tb_pool_copy(span->pool, ending->receipt->provider);
        span->provider_model = tb_pool_copy(span->pool, ending->receipt->provider_model);
    }
    if ((ending && ending->type == TB_RECORD_CANCELLED) ||
        (error && error->origin == TB_FROM_TIGHTBEAM && error->code == TB_CANCELLED_CODE)) {
        span->outcome = TB_SPAN_CANCELLED;
    } else if (error) {
        span->outcome = TB_SPAN_FAILED;
        span->error = error_without_text(error);
    } else if (ending && ending->type == TB_RECORD_MESSAGE) {
        span->stop = ending->message.stop;
    }
}
