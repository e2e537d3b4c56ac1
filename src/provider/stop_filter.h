/* Ends an answer's text before the first stop sequence, for a provider that cannot do that. */
#pragma once

#include "core/buf.h"

/* Starts as {0}, and then lets all text pass. */
typedef struct {
    const tb_str_t *sequences;
    size_t count;
    bool has_stopped;
    tb_str_t found; /* The sequence at which it has stopped. */
    tb_buf_t held;  /* The last result, and then the bytes that may begin a sequence. */
    size_t result_len;
} tb_stop_filter_t;

/* Returns the text that is now known to come before any sequence. It is valid until the next call.
 * After the `is_last` text, nothing is held back. */
tb_str_t tb_stop_filter_add(tb_stop_filter_t *filter, tb_str_t text, bool is_last);
void tb_stop_filter_free(tb_stop_filter_t *filter);
