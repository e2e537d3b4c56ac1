/* Writes the entries of one turn as JSON. tightbeam-record(7) describes it. */
#pragma once

#include "transcript/entry.h"

/* The whole of something that the JSON only refers to. */
typedef struct {
    tb_str_t ref; /* Set by the caller. */
    bool is_found;
    char media_type[32]; /* Empty for a text. */
    tb_buf_t bytes;      /* The caller frees it. */
} tb_content_t;

/* The caller sets the first four members, and leaves the rest zero. */
typedef struct {
    size_t place;
    bool is_whole; /* No text is cut, and no entry left out. */
    bool omits_reasoning;
    tb_content_t *wanted; /* Optional: it is filled in when its reference is written. */

    tb_buf_t entries;
    size_t omitted_entries;
    const tb_record_t *start, *fallback, *ending; /* The fallback is the last one. */
    tb_usage_t usage;
    bool has_usage, has_cost;
    uint64_t cost;
} tb_turn_json_t;

void tb_turn_json_take(tb_turn_json_t *turn, const tb_entry_t *entry);
/* Writes the turn as one object. `may_be_open` says whether it can still get an ending. */
void tb_turn_json_write(const tb_turn_json_t *turn, uint64_t number, bool may_be_open,
                        tb_buf_t *out);
void tb_turn_json_free(tb_turn_json_t *turn);
size_t tb_content_place(tb_str_t ref); /* Of the turn that a reference is in, or 0. */
