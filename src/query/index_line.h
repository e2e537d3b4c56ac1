/* Puts one line of a log into the index. */
#pragma once

#include "history/line_reader.h"
#include "query/index_db.h"

/* Also updates the sums in `log`. False, with no change, if the line is no record. */
bool tb_index_line(tb_index_log_t *log, const tb_line_t *line);
