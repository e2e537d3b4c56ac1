#include "conversation/outcomes.h"

#include <stdlib.h>
#include <string.h>

tb_outcomes_t *tb_outcomes_new(void) {
    return tb_alloc(sizeof(tb_outcomes_t));
}

const tb_outcome_t *tb_outcomes_find(const tb_outcomes_t *outcomes, tb_str_t id) {
    for (size_t i = outcomes->count; id.len > 0 && i-- > 0;)
        if (tb_str_eq(outcomes->items[i].start->start.request_id, id))
            return &outcomes->items[i];
    return NULL;
}

static size_t size_of(const tb_record_t *answer) {
    return answer ? tb_message_size(&answer->message.msg) : 0;
}

static void set_answer(tb_outcomes_t *outcomes, tb_outcome_t *outcome, const tb_record_t *answer) {
    outcomes->answer_bytes += size_of(answer) - size_of(outcome->answer);
    tb_record_replace(&outcome->answer, answer);
}

static void forget(tb_outcomes_t *outcomes, size_t at) {
    tb_outcome_t *outcome = &outcomes->items[at];
    tb_record_free(outcome->start);
    set_answer(outcomes, outcome, NULL);
    memmove(outcome, outcome + 1, (--outcomes->count - at) * sizeof *outcome);
}

void tb_outcomes_append(tb_outcomes_t *outcomes, const tb_outcome_t *outcome) {
    outcomes->items =
        tb_grow(outcomes->items, outcomes->count, &outcomes->capacity, sizeof *outcome);
    outcomes->items[outcomes->count++] = *outcome;
    outcomes->answer_bytes += size_of(outcome->answer);
}

void tb_outcomes_add(tb_outcomes_t *outcomes, const tb_record_t *start) {
    if (start->start.request_id.len == 0)
        return;
    const tb_outcome_t *earlier = tb_outcomes_find(outcomes, start->start.request_id);
    const bool is_retry = earlier && start->start.messages == 0;
    const tb_outcome_t outcome = {.start = tb_record_hold(start),
                                  .messages_turn = is_retry ? earlier->messages_turn : start->turn};
    if (earlier || outcomes->count == TB_REQUEST_IDS_KEPT)
        forget(outcomes, earlier ? (size_t)(earlier - outcomes->items) : 0);
    tb_outcomes_append(outcomes, &outcome);
}

void tb_outcomes_answer(tb_outcomes_t *outcomes, const tb_record_t *answer, uint64_t since,
                        bool is_from_router) {
    for (size_t i = outcomes->count; i-- > 0 && outcomes->items[i].start->turn >= since;) {
        tb_outcome_t *outcome = &outcomes->items[i];
        const tb_record_t *start = outcome->start;
        if (tb_turn_routes(start) == is_from_router && start->turn <= answer->turn)
            set_answer(outcomes, outcome, answer);
    }
}

size_t tb_outcomes_bytes(const tb_outcomes_t *outcomes) {
    return outcomes->answer_bytes;
}

void tb_outcomes_clear(tb_outcomes_t *outcomes) {
    while (outcomes->count > 0)
        forget(outcomes, outcomes->count - 1);
}

void tb_outcomes_free(tb_outcomes_t *outcomes) {
    tb_outcomes_clear(outcomes);
    free(outcomes->items);
    free(outcomes);
}
