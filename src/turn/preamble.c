#include "turn/preamble.h"

#define HELD_MAX TB_MIB /* Responses repeats the request's tools in its opening events. */

static void tell_agent(tb_preamble_t *preamble, const tb_event_t *event) {
    preamble->has_told_agent = true;
    preamble->tell_agent(preamble->ctx, event);
}

static void pass_bytes(tb_preamble_t *preamble, tb_str_t bytes) {
    tell_agent(preamble, &(tb_event_t){TB_EVENT_RELAY_DATA, .data.at_once = bytes});
}

void tb_preamble_head(tb_preamble_t *preamble, const tb_relay_head_t *head) {
    if (!preamble->is_holding) {
        tell_agent(preamble, &(tb_event_t){TB_EVENT_RELAY_HEAD, .head = *head});
        return;
    }
    tb_preamble_discard(preamble);
    tb_pool_t *pool = preamble->pool = tb_pool_new();
    preamble->head = *head;
    preamble->head.headers.items = TB_NEW(pool, tb_header_t, head->headers.count);
    for (size_t i = 0; i < head->headers.count; i++)
        preamble->head.headers.items[i] =
            (tb_header_t){tb_pool_copy(pool, head->headers.items[i].name),
                          tb_pool_copy(pool, head->headers.items[i].value)};
}

void tb_preamble_bytes(tb_preamble_t *preamble, tb_str_t bytes) {
    if (preamble->is_holding && preamble->bytes.len + bytes.len <= HELD_MAX) {
        tb_buf_add(&preamble->bytes, bytes);
        return;
    }
    tb_preamble_release(preamble);
    pass_bytes(preamble, bytes);
}

void tb_preamble_release(tb_preamble_t *preamble) {
    if (!preamble->is_holding)
        return;
    preamble->is_holding = false;
    if (preamble->pool)
        tb_preamble_head(preamble, &preamble->head);
    if (preamble->bytes.len > 0)
        pass_bytes(preamble, tb_buf_str(&preamble->bytes));
    tb_preamble_discard(preamble);
}

void tb_preamble_discard(tb_preamble_t *preamble) {
    tb_pool_free(preamble->pool);
    preamble->pool = NULL;
    tb_buf_free(&preamble->bytes);
}
