/* Keeps the start of a provider's response from the agent while another model's response could
 * still replace it: its head, and the events that only open a stream. A provider may send those and
 * then report that it is overloaded. */
#pragma once

#include "core/buf.h"
#include "history/turn.h"

/* Starts with the first two members set, and the rest zero. */
typedef struct {
    void (*tell_agent)(void *ctx, const tb_event_t *event);
    void *ctx;
    bool is_holding;     /* For the owner to set, before the head. */
    bool has_told_agent; /* For the owner to read. */
    tb_pool_t *pool;     /* Has the head's headers. NULL unless a head is held. */
    tb_relay_head_t head;
    tb_buf_t bytes;
} tb_preamble_t;

void tb_preamble_head(tb_preamble_t *preamble, const tb_relay_head_t *head);
void tb_preamble_bytes(tb_preamble_t *preamble, tb_str_t bytes);
/* Passes on what is held, and from now on all the rest. */
void tb_preamble_release(tb_preamble_t *preamble);
void tb_preamble_discard(tb_preamble_t *preamble);
