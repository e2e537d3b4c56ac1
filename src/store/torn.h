/* Tells what a crash left of a log's last append from other damage. tightbeam-log(5) gives the
 * rule. */
#pragma once

#include "history/chain.h"
#include "history/line_reader.h"

/* True for a line that is no record, if a crash could have made it. Quick for a sound line. */
bool tb_torn_may_start(const tb_line_t *line);
/* `line` is such a one, and was just read. If the file is torn from there on, puts all those bytes
 * in `torn`; if not, leaves that empty and has the reader give the line again. */
bool tb_torn_read(tb_line_reader_t *reader, const tb_line_t *line, tb_buf_t *torn, tb_err_t *err);
/* The whole line after `chain` that `torn` starts with, if only its line end is lost; or nothing.
 */
tb_str_t tb_torn_whole_line(tb_str_t torn, const tb_chain_t *chain);
