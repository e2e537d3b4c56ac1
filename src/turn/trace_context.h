/* The trace that a caller is in, from the headers of W3C Trace Context. A header that is not valid
 * is ignored, as the standard asks; it never fails a request. */
#pragma once

#include "core/str.h"

#include <stdint.h>

#define TB_TRACE_SAMPLED 0x01
#define TB_TRACE_STATE_MAX 512 /* Further members are left out. */

/* Starts as {0}. */
typedef struct {
    bool has_parent; /* If not, the other members mean nothing. */
    uint8_t trace_id[16], parent_id[8], flags;
    char state[TB_TRACE_STATE_MAX + 1];
    /* While the headers are read. */
    bool has_seen_parent, is_state_invalid, is_state_full;
    unsigned state_members;
} tb_trace_context_t;

/* Takes each of a request's headers in turn. `name` is in lower case. */
void tb_trace_context_read(tb_trace_context_t *context, tb_str_t name, tb_str_t value);
