/* Tells a torn append from other damage. A crash can leave any part of the last append missing,
 * zeroed or filled with old bytes. A log is torn from its first bad line on if no later line could
 * be the start of another append. tightbeam-log(5) gives the exact rule. */
#pragma once

#include "history/chain.h"
#include "history/line_reader.h"

/* True for a line that is no record and that a crash could have left. Fast for an intact line. */
bool tb_torn_may_start(const tb_line_t *line);
/* Call this with such a line, right after reading it. If the file is torn from there on, this puts
 * all those bytes in `torn`. If not, it leaves `torn` empty, and the reader gives the line again.
 */
bool tb_torn_read(tb_line_reader_t *reader, const tb_line_t *line, tb_buf_t *torn, tb_err_t *err);
/* If `torn` starts with a whole line that follows `chain` and has only lost its newline, returns
 * that line. Otherwise returns an empty string. */
tb_str_t tb_torn_whole_line(tb_str_t torn, const tb_chain_t *chain);
