/* The pieces (pieces.h) of one conversation, and the lists in which its requests name them. The
 * server uses it to plan the next record, and `logs` to read the earlier ones.
 *
 * A repair may have set lines aside. The pieces and lists of those lines are then lost, and the
 * functions here say so. A number that any remaining line names is not given out again. */
#pragma once

#include "history/pieces.h"

typedef struct tb_piece_table tb_piece_table_t;

/* Without `keeps_all_texts` it keeps only those of Responses, and of the others a hash. */
tb_piece_table_t *tb_piece_table_new(bool keeps_all_texts);
/* A table that is only given lists, and asks `find_text` for a piece whenever it needs one. */
typedef tb_str_t tb_piece_finder_t(void *context, uint64_t number);
tb_piece_table_t *tb_piece_table_new_for_lists(tb_piece_finder_t *find_text, void *context);
void tb_piece_table_free(tb_piece_table_t *table);
/* Takes each record that has `relayed`, in the order of the log. */
void tb_piece_table_apply(tb_piece_table_t *table, const tb_record_t *record);
size_t tb_piece_table_bytes(const tb_piece_table_t *table);

/* Gives `record` the lists of `split`, and the pieces that the table lacks. */
void tb_piece_table_plan(const tb_piece_table_t *table, const tb_split_request_t *split,
                         tb_record_t *record);

/* Empty if the piece is lost, or its text is not kept. Valid as long as the table. */
tb_str_t tb_piece_table_text(const tb_piece_table_t *table, uint64_t number);
/* How many pieces the table got before this one. False if the piece is lost. */
bool tb_piece_table_place(const tb_piece_table_t *table, uint64_t number, size_t *place);

uint64_t tb_piece_table_turn(const tb_piece_table_t *table, uint64_t number); /* Or 0 if lost. */
/* The number that the next new piece gets. A table that lacks the newest lines is told it. */
uint64_t tb_piece_table_next(const tb_piece_table_t *table);
void tb_piece_table_skip_to(tb_piece_table_t *table, uint64_t next);

/* The sizes of the texts that the log has stored as pieces. */
typedef struct {
    uint64_t distinct;
    uint64_t doubtful; /* Stored before, or stored by a table that lacked older pieces. */
    uint64_t memory;   /* What a table of all of them takes. */
} tb_piece_sizes_t;

tb_piece_sizes_t tb_piece_table_sizes(const tb_piece_table_t *table);
/* For a table that lacks some of the log's pieces. `sizes` are those of the whole log. */
void tb_piece_table_set_partial(tb_piece_table_t *table, tb_piece_sizes_t sizes);

/* The turn from whose list a turn's own list copies, or 0. */
uint64_t tb_piece_table_base_turn(const tb_piece_table_t *table, uint64_t turn,
                                  tb_piece_list_t name);

typedef struct {
    tb_numbers_t numbers; /* The caller frees the items. */
    uint64_t lost_turn;   /* If a number is 0, it was to be copied from this turn. */
} tb_turn_list_t;

/* A list of a turn's request. For a request with no TB_PIECES_CONTEXT, that is its input. False if
 * the request has no such list, or is lost. */
bool tb_piece_table_list(const tb_piece_table_t *table, uint64_t turn, tb_piece_list_t name,
                         tb_turn_list_t *list);
