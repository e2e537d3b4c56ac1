/* Where each turn's lines are in a log, and which line defines each piece. It is made by skimming
 * the lines, without decoding them, and grows with the log. It keeps none of the conversation's
 * text, except for the pieces that were asked for since the last tb_outline_release. */
#pragma once

#include "history/piece_table.h"
#include "store/reader.h"

/* One update reads at most about this much, so that a huge log does not hold up other work. */
#define TB_OUTLINE_STEP_BYTES (128 * TB_MIB)
#define TB_OUTLINE_STEP_LINES 100000

typedef struct {
    off_t offset;
    uint32_t len;
    uint32_t next; /* The index of its turn's next line, or 0. */
} tb_outline_line_t;

typedef struct {
    uint64_t number;
    uint64_t highest_number; /* Of the turns up to this one. */
    uint64_t bytes;          /* Of its lines. */
    uint64_t writer;         /* Of a relayed request: see store/marks.h. */
    uint32_t first_line, last_line;
    tb_endpoint_t endpoint; /* TB_ENDPOINT_UNKNOWN unless its first line is a relayed request. */
} tb_outline_turn_t;

/* Only outline.c changes it. A turn's place is its index here, plus one. */
typedef struct {
    tb_log_view_t *view;
    off_t read_bytes;
    bool is_complete; /* It has all whole lines that the log had at the last update. */
    tb_outline_line_t *lines;
    size_t line_count;
    tb_outline_turn_t *turns;
    size_t turn_count;
    uint64_t latest_writer;
    tb_piece_table_t *table; /* It reads a piece from the log when that is asked for. */
    struct tb_outline_private *own;
} tb_outline_t;

TB_NOT_NULL tb_outline_t *tb_outline_new(tb_log_view_t *view); /* Takes over `view`. */
void tb_outline_free(tb_outline_t *outline);                   /* Accepts NULL. */
/* False if the log is gone, or no longer starts with what has been read of it. */
bool tb_outline_is_current(tb_outline_t *outline);
bool tb_outline_update(tb_outline_t *outline, tb_err_t *err); /* Reads on, by one step. */
size_t tb_outline_memory(const tb_outline_t *outline);
size_t tb_outline_memory_max(void); /* Past this, an update fails. */
/* Differs for any two states of a log that has a hash chain. */
tb_hash_t tb_outline_fingerprint(const tb_outline_t *outline);

/* The index of the first turn whose number is `number` or higher, or else `turn_count`. */
size_t tb_outline_find_turn(const tb_outline_t *outline, uint64_t number);
/* The index of the turn that defines the piece. False if the piece is lost. */
bool tb_outline_find_piece(const tb_outline_t *outline, uint64_t piece, size_t *turn);
/* The caller frees the record. NULL after a failure, which `err` describes without a path. */
const tb_record_t *tb_outline_read(tb_outline_t *outline, size_t line, tb_err_t *err);
void tb_outline_release(tb_outline_t *outline); /* Frees the texts that `table` has given out. */
