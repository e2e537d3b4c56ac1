/* The inside of a transcript, which reader.c shares with relayed.c. A relayed request holds the
 * agent's whole history, so only what is new in it becomes entries. Marks say where it departs from
 * an earlier history (branches.h), and which assistant messages no model gave (provenance.h). */
#pragma once

#include "core/map.h"
#include "transcript/branches.h"
#include "transcript/provenance.h"
#include "transcript/reader.h"

struct tb_transcript {
    tb_pool_t *pool;
    const tb_rest_of_log_t *rest;
    tb_piece_table_t *table;             /* Of the records that were given. */
    const tb_piece_table_t *whole_table; /* That of `rest`, or else the same. */
    tb_branches_t *branches;
    tb_provenance_t *provenance;
    bool has_recalled, lacks_answers;
    struct tb_piece_reading *readings; /* By the piece's place in `table`. */
    size_t reading_count, reading_capacity;
    tb_map_t shown; /* The system prompts and sets of tools so far. */
};

/* The reading of one record. */
typedef struct {
    tb_transcript_t *transcript;
    const tb_record_t *record;
    const tb_entry_sink_t *sink;
    tb_pool_t *pool;
} tb_record_reading_t;

static inline void tb_entry_pass(const tb_record_reading_t *reading, tb_entry_t entry) {
    entry.record = reading->record;
    if (reading->sink)
        reading->sink->take(reading->sink->context, &entry);
}

/* Passes the entries for a request's history, system prompt and tools. */
void tb_relayed_request_read(const tb_record_reading_t *reading);
