/* Brings the index up to date with one log. */
#pragma once

#include "query/index_sqlite.h"
#include "store/reader.h"

/* Reads on for about `budget` bytes, and returns how many it read. The log stays due if it has
 * more. A log that is gone is removed, and one that has changed is read again from its start. */
int64_t tb_index_read_log(const tb_reader_t *reader, tb_index_log_t *log, int64_t budget);
