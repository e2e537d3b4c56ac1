/* Turns a log's records into entries (entry.h). */
#pragma once

#include "history/piece_table.h"
#include "transcript/entry.h"

typedef struct tb_transcript tb_transcript_t;

/* The rest of the log, for a transcript that is given only some of its turns. Messages that another
 * turn brought are then compared by their pieces' numbers, and shown only as KEPT. */
typedef struct {
    const tb_piece_table_t *table;                            /* Of the whole log. */
    uint64_t (*turn_of_piece)(void *context, uint64_t piece); /* 0 if it is lost. */
    /* Passes the earlier turns that were not given to tb_transcript_recall. It is called at most
     * once, when a message is like no answer so far. False if it has left some out. */
    bool (*recall_answers)(void *context, tb_transcript_t *transcript);
    void *context;
} tb_rest_of_log_t;

/* `rest` is borrowed. It is NULL if every record will be given. */
TB_NOT_NULL tb_transcript_t *tb_transcript_new(const tb_rest_of_log_t *rest);
void tb_transcript_free(tb_transcript_t *transcript); /* Accepts NULL. */
/* Takes records in the order of the log. With no `sink`, the record is only remembered. */
void tb_transcript_read(tb_transcript_t *transcript, const tb_record_t *record,
                        const tb_entry_sink_t *sink);
/* Remembers only what a model gave in `record`, which is the calls or the ending of a turn. */
void tb_transcript_recall(tb_transcript_t *transcript, tb_protocol_t protocol,
                          const tb_record_t *record);
