/* What became of a conversation's latest request ids. With this, a request that is sent again gets
 * its logged answer, or is retried without its messages being logged twice. */
#pragma once

#include "history/record.h"

#define TB_REQUEST_IDS_KEPT 1000 /* For each conversation. */

typedef struct {
    const tb_record_t *start;  /* The `turn` record of the latest turn that had the id. */
    uint64_t messages_turn;    /* The turn that logged the request's messages. */
    const tb_record_t *answer; /* NULL if the request has not been answered. */
} tb_outcome_t;

typedef struct {
    tb_outcome_t *items; /* In the order of their turns. */
    size_t count, capacity;
    size_t answer_bytes;
} tb_outcomes_t;

tb_outcomes_t *tb_outcomes_new(void);
void tb_outcomes_free(tb_outcomes_t *outcomes);
void tb_outcomes_clear(tb_outcomes_t *outcomes);

/* Notes a turn that has begun. Does nothing if the turn has no request id. */
void tb_outcomes_add(tb_outcomes_t *outcomes, const tb_record_t *start);
/* Gives the answer to its own turn, and to the turns from `since` on that it retried. The router's
 * answer goes only to the router's turns, and an agent's answer only to the others. */
void tb_outcomes_answer(tb_outcomes_t *outcomes, const tb_record_t *answer, uint64_t since,
                        bool is_from_router);
/* Adds an outcome as it is, as the newest. Takes over the holds on its records. */
void tb_outcomes_append(tb_outcomes_t *outcomes, const tb_outcome_t *outcome);
/* NULL if the id is not known. */
const tb_outcome_t *tb_outcomes_find(const tb_outcomes_t *outcomes, tb_str_t id);
/* The size of the answers, which stay in memory here after they have left the window. */
size_t tb_outcomes_bytes(const tb_outcomes_t *outcomes);
