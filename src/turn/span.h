/* What a trace says of one turn. A span has names and numbers only: nothing here can hold a text of
 * the conversation or of an error. src/trace encodes spans and sends them. */
#pragma once

#include "conf/catalog.h"
#include "history/record.h"
#include "turn/trace_context.h"

/* What a front end knows of a turn. The strings are static. */
typedef struct {
    const char *front_end;
    const char *operation; /* NULL means "chat". */
    tb_trace_context_t caller;
} tb_span_origin_t;

typedef enum { TB_SPAN_COMPLETED, TB_SPAN_FAILED, TB_SPAN_CANCELLED } tb_span_outcome_t;

typedef struct {
    int32_t code;
    tb_error_kind_t kind;
    tb_error_origin_t origin;
} tb_span_error_t;

typedef struct {
    tb_ms_t after; /* The turn's arrival. */
    const char *from, *to;
    tb_span_error_t error;
} tb_span_fallback_t;

typedef struct {
    tb_pool_t *pool; /* Holds the span, and all that it points to. */
    tb_span_origin_t origin;
    const char *conversation; /* Its id. */
    uint64_t turn;
    tb_ms_t duration;
    bool has_first_delta;
    tb_ms_t first_delta; /* After the turn's arrival. */
    /* Our names for the model that the turn asked for, and for the last one that it tried. */
    const char *named_model, *model;
    tb_str_t provider, provider_model; /* Of the last attempt. Empty if that was not sent. */
    tb_span_outcome_t outcome;
    tb_stop_t stop;
    tb_span_error_t error; /* Of a failed turn. */
    tb_span_fallback_t fallbacks[TB_FALLBACKS_MAX];
    size_t fallback_count;
    /* Of all attempts together. */
    tb_usage_t usage;
    bool has_cost;
    uint64_t cost; /* In billionths of a dollar. */
} tb_span_t;

typedef void tb_span_sink_t(const tb_span_t *span); /* Borrows the span for the call. */

/* Returns NULL if the caller has said that its trace is not recorded. `origin` is NULL for a turn
 * that Tightbeam runs by itself, to answer a chat. */
tb_span_t *tb_span_new(const tb_span_origin_t *origin);
/* Each of these accepts a NULL span. */
void tb_span_free(tb_span_t *span);
void tb_span_note_first_delta(tb_span_t *span, tb_ms_t after);
void tb_span_note_fallback(tb_span_t *span, const tb_record_t *fallback, tb_ms_t after);

/* `ending` may be NULL. `error` is what the agent is told, or NULL if it gets an answer. */
void tb_span_note_ending(tb_span_t *span, const tb_record_t *ending, const tb_turn_error_t *error);
