/* Finds the lines that other sessions have appended and not signed yet, checks them, and writes
 * their checkpoints (checkpointer.h). A log that is damaged, or that contradicts its entry, gets no
 * new entry. */
#pragma once

#include "core/signing.h"

/* Takes the logs of dead sessions and, if `takes_live_ones`, those of live sessions too. */
bool tb_pg_sweep(const tb_signing_key_t *key, bool takes_live_ones, tb_err_t *err);
