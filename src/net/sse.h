/* Reads server-sent events from bytes that may be split anywhere. Starts as {0}. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"

/* For one line, and for the data of one event. */
#define TB_SSE_EVENT_MAX (32 * TB_MIB)
#define TB_SSE_ID_MAX 1024 /* A longer id counts as none. */

typedef struct {
    tb_str_t name; /* Empty if the event has none. */
    tb_str_t data;
} tb_sse_event_t;

typedef struct {
    tb_buf_t line; /* The start of a line whose end has not come. */
    tb_buf_t name;
    tb_buf_t data;
    /* The id of the event being read. It becomes `last_id` when that event is whole. */
    tb_buf_t id;
    tb_buf_t last_id; /* Where the stream can be resumed, or empty. */
    tb_ms_t retry;    /* How long the server asks us to wait before resuming, or 0. */
    bool has_data;
    bool past_first_line;
    bool after_cr;
} tb_sse_t;

typedef enum { TB_SSE_EVENT, TB_SSE_NEEDS_MORE, TB_SSE_TOO_LARGE } tb_sse_result_t;

/* Takes bytes from `input` until an event is whole, which then lives until the next call. A field
 * named `error`, which older llama.cpp servers send, is read as the data of an event of that name.
 * After TB_SSE_TOO_LARGE the stream cannot be read further. */
tb_sse_result_t tb_sse_next(tb_sse_t *sse, tb_str_t *input, tb_sse_event_t *event);
void tb_sse_free(tb_sse_t *sse);

/* Finds where events end, for passing a stream on as it was written. Starts as {0}. */
typedef struct {
    bool in_line, after_cr;
    bool uses_crlf; /* The last CR had an LF after it. */
    bool awaits_lf; /* The event ends with the LF that should come next. */
} tb_sse_splitter_t;

/* Takes bytes from `input` up to and including the blank line that ends an event or a comment.
 * False if the input ends first. */
bool tb_sse_split(tb_sse_splitter_t *splitter, tb_str_t *input);
