/* The trace worker's queue of spans. It sends them in batches, one request at a time, and tries a
 * batch again where OTLP allows that. */
#pragma once

#include "core/str.h"
#include "trace/protocol.h"

/* `done` hears of each span once, in the order in which they were added. Once the process is
 * outdated, the spans go to `give_back` instead. */
void tb_exporter_init(void (*done)(tb_span_counts_t counts), void (*give_back)(tb_str_t span));
size_t tb_exporter_waiting(void);
void tb_exporter_add(tb_str_t span); /* Copies it. At most TB_SPANS_WAITING_MAX may be waiting. */
/* For a stop: from now on, sends without delay, and drops all that is left if that fails. */
void tb_exporter_hurry(void);
void tb_exporter_drop_all(const char *cause); /* No request may be under way. */
