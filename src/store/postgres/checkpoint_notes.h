/* The tips that wait for a checkpoint of this log worker, and the writing of it (checkpointer.h).
 */
#pragma once

#include "core/list.h"
#include "store/postgres/checkpoint_list.h"

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    tb_link_t link;
    uint64_t log_id;
    uint64_t number; /* Of the tip's line. Blank lines count. */
    tb_entry_event_t event;
    /* An append knows only its bytes and hash, and leaves `lines` 0. Since it adds only chained
     * lines, the rest follows from the log's entry before. */
    tb_log_tip_t tip;
} tb_pg_note_t;

void tb_pg_notes_put(const tb_pg_note_t *note); /* Copies it, in place of the log's last. */
const tb_pg_note_t *tb_pg_notes_find(const char *name);
size_t tb_pg_notes_count(void);
void tb_pg_notes_clear(void);

/* Writes the notes that are newer than their logs' entries. Even if none is, it writes a checkpoint
 * if the newest has another state, or lacks a signature. After a failure the notes stay.
 *
 * If `is_stopping`, the session ends being a writer, and the state is "stopped" if it was the last.
 */
bool tb_pg_notes_write(const tb_signing_key_t *key, bool is_stopping, tb_err_t *err);
/* Makes the session a writer, and sees to it that the newest checkpoint says "running". */
bool tb_pg_notes_begin_writing(const tb_signing_key_t *key, tb_err_t *err);
