/* The tip of a log: how long the log is, and the hashes that cover all of its lines. A checkpoint
 * (checkpoint.h) stores one for each log that has changed. */
#pragma once

#include "history/chain.h"

/* Starts as {0}, which is an empty log. */
typedef struct {
    uint64_t bytes;
    uint64_t lines; /* Blank lines do not count. */
    tb_hash_t hash; /* Of the newest line. */
    /* The Rust original's lines are not chained, so the newest hash does not cover them. This hash
     * does. It is empty if the log has no such line. */
    tb_hash_t unchained_hash;
} tb_log_tip_t;

/* Adds a line that is not blank, by its hash. The caller adds the bytes. */
void tb_log_tip_add(tb_log_tip_t *tip, const tb_hash_t *hash, bool is_chained);
/* Whether both stand for the same lines. Line ends and blank lines make no difference. */
bool tb_log_tip_eq(const tb_log_tip_t *a, const tb_log_tip_t *b);
