/* Keeps the checkpoints of a history: remembers which logs have changed, writes that to
 * checkpoints.ndjson, and knows each log's newest entry. Only the holder of the history's lock uses
 * this: the log worker (checkpointer.h has its instance), or a command while no instance runs. */
#pragma once

#include "history/checkpoint.h"

typedef struct tb_checkpoints tb_checkpoints_t;

/* Copies `dir`, and touches no file yet. */
TB_NOT_NULL tb_checkpoints_t *tb_checkpoints_new(const char *dir);
/* Signs from now on. Takes over `key`, which may be NULL. */
void tb_checkpoints_set_key(tb_checkpoints_t *checkpoints, tb_signing_key_t *key);
/* The two steps above, for a command. `key_file` is history.signing_key_file, and may be empty. On
 * failure returns NULL and fills `err`. */
tb_checkpoints_t *tb_checkpoints_open(const char *dir, const char *key_file, tb_err_t *err);
/* Writes what is pending, and marks a clean stop. Accepts NULL. */
void tb_checkpoints_close(tb_checkpoints_t *checkpoints);

/* Call this before any change to a log, or a crash would make that change look like tampering. */
bool tb_checkpoints_prepare(tb_checkpoints_t *checkpoints, tb_err_t *err);
/* Gives the log's newest entry, which may be pending. An unknown log gets an empty tip. */
bool tb_checkpoints_find(tb_checkpoints_t *checkpoints, const char *log,
                         tb_checkpoint_entry_t *entry, tb_err_t *err);

/* The log has grown to `tip` by our own appends, which are synced. */
void tb_checkpoints_note_append(tb_checkpoints_t *checkpoints, const char *log,
                                const tb_log_tip_t *tip);
/* The log has been read from the disk, and has synced lines beyond its newest entry. */
void tb_checkpoints_note_unknown_lines(tb_checkpoints_t *checkpoints, const char *log,
                                       const tb_log_tip_t *tip, bool is_torn);
bool tb_checkpoints_has_pending(const tb_checkpoints_t *checkpoints);
/* Writes and syncs what is pending. After a failure it stays pending. */
bool tb_checkpoints_write(tb_checkpoints_t *checkpoints, tb_err_t *err);

/* These two return once the record is synced. Record an erasure before the file is removed. For the
 * other events, the log's file must be in its place: it is synced and read whole, for its tip. */
bool tb_checkpoints_record(tb_checkpoints_t *checkpoints, const char *log, tb_entry_event_t event,
                           tb_err_t *err);
/* For many logs, with few syncs. The caller fills in each tip, which must be synced. */
bool tb_checkpoints_record_entries(tb_checkpoints_t *checkpoints,
                                   const tb_checkpoint_entry_t *entries, size_t count,
                                   tb_err_t *err);

/* ---- For the sweep (checkpoint_sweep.h) ---- */

/* Brings the lookup file up to date, a step at a time. False once there is no more to do. */
bool tb_checkpoints_update_lookup(tb_checkpoints_t *checkpoints);
/* While this is set, lines that no entry names are taken for our own. It is set from the beginning
 * in a history that has no checkpoint, or that was not stopped cleanly. */
bool tb_checkpoints_is_catching_up(const tb_checkpoints_t *checkpoints);
void tb_checkpoints_set_catching_up(tb_checkpoints_t *checkpoints, bool is_catching_up);
