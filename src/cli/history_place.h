/* Finds the history that a log's file belongs to, and the instance that runs on a history. */
#pragma once

#include "store/reader.h"

/* False unless `path` is where a history with checkpoints has a log. The log need not exist. */
bool tb_history_of_file(const char *path, char dir[PATH_MAX], char log[TB_LOG_NAME_SIZE]);
/* Has the instance that runs on `history` write its pending checkpoint. False if none runs, or if
 * it cannot be asked, as by another user or for a copy of its history. */
bool tb_history_ask_for_checkpoint(const tb_reader_t *history);
