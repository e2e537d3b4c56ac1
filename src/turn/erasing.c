#include "turn/erasing.h"

#include "turn/ending.h"
#include "turn/turn_state.h"

static tb_turn_t *find_unstopped(const tb_turns_t *turns, const char *conversation) {
    TB_LIST_EACH (link, &turns->open) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, link);
        if (!turn->is_erased && strcmp(turn->place.conversation_name, conversation) == 0)
            return turn;
    }
    return NULL;
}

void tb_turns_begin_erasing(tb_turns_t *turns, tb_erasing_t *erasing) {
    tb_list_append(&turns->erasing, &erasing->link);
    if (!turns->erased)
        turns->erased = tb_alloc(TB_ERASED_NAMES_KEPT * sizeof *turns->erased);
    memcpy(turns->erased[turns->erasure_count++ % TB_ERASED_NAMES_KEPT].id, erasing->conversation,
           TB_CONVERSATION_SIZE);
    /* A turn's end may end others too, so the search starts anew after each. */
    for (tb_turn_t *turn; (turn = find_unstopped(turns, erasing->conversation));) {
        turn->is_erased = true;
        if (turn->state == QUEUED)
            tb_turn_refuse(turn, TB_STATUS_UNKNOWN, TB_ERASED_TEXT);
        else if (!turn->ending)
            tb_turn_interrupt(turn, tb_ending_cancelled(turn->start->turn));
    }
    tb_dispatcher_run(turns->deps.dispatcher);
}

bool tb_turns_are_erasing(const tb_turns_t *turns, const char *conversation) {
    TB_LIST_EACH (link, &turns->erasing)
        if (strcmp(TB_OWNER(link, tb_erasing_t, link)->conversation, conversation) == 0)
            return true;
    return false;
}

bool tb_turns_have_erased(const tb_turns_t *turns, const char *conversation) {
    for (size_t i = 0; i < turns->erasure_count && i < TB_ERASED_NAMES_KEPT; i++)
        if (strcmp(turns->erased[i].id, conversation) == 0)
            return true;
    return false;
}

uint64_t tb_turns_erasure_count(const tb_turns_t *turns) {
    return turns->erasure_count;
}
