/* src/trace sends a span for each turn to an OpenTelemetry collector.
 *
 * The server can open no connection. So it encodes each span (otlp.h) and passes it to the trace
 * worker (link.h), which sends spans in batches (exporter.h) and alone reads the collector's
 * credentials (collector.h). The worker reports what became of them. The server never waits: while
 * too many spans are unreported, it drops new ones.
 *
 * TB_IPC_SPAN has one encoded span, and TB_IPC_SPANS_DONE has a tb_span_counts_t.
 *
 * A worker that makes way for a new one gives each span back in a TB_IPC_SPAN_RETURNED. At the
 * first of those the server sends TB_IPC_SPANS_END, and keeps all spans for the next worker. The
 * worker repeats that message after its last span. Then the server hangs up, and the worker exits.
 */
#pragma once

#include "core/mem.h"

#include <stdint.h>

#define TB_SPANS_WAITING_MAX 4096
/* The longest names and eight fallbacks take about half. */
#define TB_SPAN_SIZE_MAX (16 * TB_KIB)

typedef struct {
    uint64_t exported, dropped;
} tb_span_counts_t;
