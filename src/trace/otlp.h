/* Spans in the encoding of OTLP, OpenTelemetry's protocol, with the attributes of its conventions
 * for generative AI. docs/monitoring.md lists them. */
#pragma once

#include "turn/span.h"

/* Appends one span, which has ended at the time `utc`, and gives it its ids. */
void tb_otlp_put_span(tb_buf_t *out, const tb_span_t *span, tb_ms_t utc);
/* Appends the body of a request with these encoded spans. */
void tb_otlp_put_request(tb_buf_t *out, const tb_str_t *spans, size_t count);
/* How many spans a successful response says that the collector did not take. */
uint64_t tb_otlp_rejected_spans(tb_str_t response);
