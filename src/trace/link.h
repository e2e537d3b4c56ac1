/* The server's end of its link to the trace worker. See protocol.h. */
#pragma once

#include "trace/protocol.h"
#include "turn/span.h"

void tb_trace_link_open(int fd); /* Takes over `fd`, in place of any earlier link. */
void tb_trace_link_send(const tb_span_t *span);
tb_span_counts_t tb_trace_link_counts(void);
/* Outside the loop, before an exit: gives the worker a second to read the last spans. */
void tb_trace_link_close(void);
