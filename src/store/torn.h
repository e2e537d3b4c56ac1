/* Tells a torn tail from other damage. A crash can leave any part of what was not synced missing,
 * zeroed or filled with old bytes. A log is torn from its first bad line on if no later line shows
 * that the bad line had been synced. A line of format 2 says how far the log was synced (marks.h).
 * For a line of format 1 that follows from its kind. tightbeam-log(5) gives the exact rule. */
#pragma once

#include "history/chain.h"
#include "history/line_reader.h"

/* True for a line that is no record and that a crash could have left. Fast for an intact line. */
bool tb_torn_may_start(const tb_line_t *line);
/* Call this with such a line, right after reading it. `chain` ends at the line before. If the file
 * is torn from there on, this puts all those bytes in `torn`. If not, it leaves `torn` empty, and
 * the reader gives the line again. */
bool tb_torn_read(tb_line_reader_t *reader, const tb_line_t *line, const tb_chain_t *chain,
                  tb_buf_t *torn, tb_err_t *err);
/* If `torn` starts with a whole line that follows `chain` and has only lost its newline, returns
 * that line. Otherwise returns an empty string. */
tb_str_t tb_torn_whole_line(tb_str_t torn, const tb_chain_t *chain);
