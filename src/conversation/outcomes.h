/* What became of a conversation's latest TB_REQUEST_IDS_KEPT request ids. */
#pragma once

#include "history/record.h"

typedef struct {
    const tb_record_t *start;  /* The latest turn that had the id. */
    uint64_t messages_turn;    /* The turn that logged its messages. */
    const tb_record_t *answer; /* NULL if it has none. */
} tb_outcome_t;

/* Starts as {0}. */
typedef struct {
    tb_outcome_t *items; /* By turn. */
    size_t count, capacity;
    size_t size; /* Of the answers, which may outlive the window. */
} tb_outcomes_t;

void tb_outcomes_add(tb_outcomes_t *outcomes, const tb_record_t *start);
/* The answer serves its own turn, and those from turn `since` on, which it retried: the router's
 * if it is from the router's log, else the others. */
void tb_outcomes_answer(tb_outcomes_t *outcomes, const tb_record_t *answer, uint64_t since,
                        bool is_routed);
const tb_outcome_t *tb_outcomes_find(const tb_outcomes_t *outcomes, tb_str_t id); /* Or NULL. */
void tb_outcomes_free(tb_outcomes_t *outcomes); /* Leaves it empty. */
