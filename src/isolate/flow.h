/* Copies bytes one way between two descriptors, from the event loop. It holds 16 KiB at most, so a
 * slow reader holds up the writer. */
#pragma once

#include "core/loop.h"

typedef struct tb_flow tb_flow_t;

typedef struct {
    /* `from` has ended and all is written, or else `is_broken`: reading or writing has failed. */
    void (*ended)(void *ctx, bool is_broken);
    void (*saw)(void *ctx, const char *bytes, size_t len); /* May be NULL. */
} tb_flow_handlers_t;

/* Borrows the descriptors. */
TB_NOT_NULL tb_flow_t *tb_flow_new(int from, int to, const tb_flow_handlers_t *handlers, void *ctx);
void tb_flow_free(tb_flow_t *flow); /* Accepts NULL, and may be called from `ended`. */
