/* The members of tb_relayed_history_t, for the two files that implement relayed_history.h:
 * relayed_history.c applies and plans records, and relayed_point.c has its saved point. */
#pragma once

#include "conversation/relayed_history.h"
#include "core/map.h"
#include "history/piece_table.h"

/* The lines of a turn that leave something in the history. 0 is none. */
typedef struct {
    uint64_t turn, request_line, ending_line;
    const tb_given_answer_t *answer; /* NULL if it has given none. */
} tb_turn_lines_t;

struct tb_relayed_history {
    tb_pool_t *pool;
    size_t pool_bytes;
    uint64_t last_turn;
    tb_piece_table_t *table;
    tb_map_t responses, items;
    tb_given_answers_t *answers;

    tb_turn_lines_t *turns; /* In the order of their numbers. */
    size_t turn_count, turn_capacity;
    uint64_t last_answered_turn;
    bool has_repeated_lines; /* A turn has two requests or two endings, so no point is saved. */
    bool is_partial;
};

/* The position of the first of `turns` whose number is at least `turn`, or their count. */
size_t tb_relayed_history_find_turn(const tb_relayed_history_t *history, uint64_t turn);
