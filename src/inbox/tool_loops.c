#include "inbox/tool_loops.h"

#include <stdlib.h>

struct tb_tool_loops {
    tb_host_t *host;
    tb_conversation_cache_t *conversations;
    tb_map_t reservations;
};

typedef struct {
    char conversation[TB_CONVERSATION_SIZE];
    uint64_t subscriber;
    tb_ms_t until;
} reservation_t;

void tb_tool_loop_reserve(tb_tool_loops_t *loops, const char *conversation, uint64_t subscriber,
                          tb_ms_t duration) {
    reservation_t *reservation = tb_map_get(&loops->reservations, conversation);
    if (!reservation) {
        reservation = tb_alloc(sizeof *reservation);
        tb_str_copy(reservation->conversation, TB_CONVERSATION_SIZE, tb_str(conversation));
        tb_map_add(&loops->reservations, reservation);
    }
    reservation->subscriber = subscriber;
    reservation->until = tb_host_now(loops->host) + duration;
}

void tb_tool_loop_set_duration(tb_tool_loops_t *loops, const char *conversation, tb_ms_t duration) {
    reservation_t *reservation = tb_map_get(&loops->reservations, conversation);
    if (reservation)
        reservation->until = tb_host_now(loops->host) + duration;
}

void tb_tool_loop_end(tb_tool_loops_t *loops, const char *conversation) {
    reservation_t *reservation = tb_map_get(&loops->reservations, conversation);
    if (!reservation)
        return;
    tb_map_remove(&loops->reservations, reservation);
    free(reservation);
}

bool tb_tool_loop_is_running(tb_tool_loops_t *loops, const char *conversation,
                             uint64_t subscriber) {
    const reservation_t *reservation = tb_map_get(&loops->reservations, conversation);
    if (!reservation || reservation->subscriber != subscriber ||
        tb_host_now(loops->host) >= reservation->until)
        return false;
    tb_host_wake_by(loops->host, reservation->until);
    return true;
}

static void on_unloaded(void *ctx, const char *conversation) {
    tb_tool_loops_t *loops = ctx;
    if (tb_map_get(&loops->reservations, conversation))
        tb_host_wake_soon(loops->host); /* A message may be waiting for this conversation. */
    tb_tool_loop_end(loops, conversation);
}

tb_tool_loops_t *tb_tool_loops_new(tb_host_t *host, tb_conversation_cache_t *conversations) {
    tb_tool_loops_t *loops = tb_alloc(sizeof *loops);
    *loops = (tb_tool_loops_t){.host = host, .conversations = conversations};
    tb_conversation_cache_on_unload(conversations, on_unloaded, loops);
    return loops;
}

void tb_tool_loops_free(tb_tool_loops_t *loops) {
    tb_conversation_cache_on_unload(loops->conversations, NULL, NULL);
    for (reservation_t *reservation; (reservation = tb_map_any(&loops->reservations));
         free(reservation))
        tb_map_remove(&loops->reservations, reservation);
    free(loops);
}
