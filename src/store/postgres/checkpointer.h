/* The log worker's part that writes checkpoints (checkpoint_list.h), and answers the requests that
 * concern them.
 *
 * It remembers the tips of its own appends, and signs them within a second. Each append also leaves
 * a row in `pending_logs` until then. By those rows it finds the lines of other replicas: of one
 * that has died, or of all when a reader asks for a checkpoint. It reads such lines, and checks
 * that they follow the log's newest entry, before it signs them. */
#pragma once

#include "store/postgres/log_walk.h"
#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_checkpointer_part;

/* Route handlers for the master's messages. The context is the link. */
void tb_pg_checkpointer_on_key(void *link, const tb_ipc_msg_t *msg);     /* SIGNING_KEY */
void tb_pg_checkpointer_on_command(void *link, const tb_ipc_msg_t *msg); /* LOG_COMMAND */

const tb_signing_key_t *tb_pg_checkpointer_key(void); /* NULL if there is none. */

/* Call this before an append, or the newest checkpoint might say that no replica runs. */
bool tb_pg_checkpointer_prepare(tb_err_t *err);
/* An append of this worker has ended with the line `number`, at which the log has `bytes`. */
void tb_pg_checkpointer_note_append(const char *name, uint64_t log_id, uint64_t number,
                                    uint64_t bytes, const tb_hash_t *hash);
/* Whether a walk that is DONE has missed lines that this worker has appended, and not signed yet.
 */
bool tb_pg_checkpointer_contradicts(const tb_pg_walk_t *walk);
bool tb_pg_checkpointer_write(tb_err_t *err);     /* Signs this worker's own appends now. */
bool tb_pg_checkpointer_write_all(tb_err_t *err); /* And those of the other replicas. */
/* Records the lines that another program has added to a log. */
bool tb_pg_checkpointer_record_found(const char *name, tb_err_t *err);
