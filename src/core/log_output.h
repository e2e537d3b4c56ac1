/* Takes the lines of the process log (log.h) to stderr, without ever waiting for its reader.
 *
 * A line that stderr cannot take now waits in this process's backlog, and a timer tries again. When
 * the backlog is full, new lines are dropped whole, and counted. A master and its children share
 * one page of memory, which has that count and the log's format.
 *
 * Until a process calls tb_log_output_start, as commands never do, its lines are simply written. */
#pragma once

#include "core/log.h"
#include "core/str.h"

#include <stdint.h>
#include <sys/types.h>

#define TB_LOG_BACKLOG_MAX TB_MIB

/* For a process that runs the event loop, before it enters a sandbox. */
void tb_log_output_start(void);
/* For the master: moves the count and the format to shared memory. */
void tb_log_output_share(void);
int tb_log_output_shared_fd(void);  /* That memory, for a child to inherit. */
void tb_log_output_join(int fd);    /* For a child: uses that memory, and closes `fd`. */
void tb_log_output_reap(pid_t pid); /* For the master: a child has ended, perhaps in mid-line. */

void tb_log_set_format(tb_log_format_t format); /* For all processes that share the memory. */
tb_log_format_t tb_log_format(void);
uint64_t tb_log_dropped_lines(void); /* By all of those processes. */

/* `line` ends in its only newline, and has at most PIPE_BUF bytes. */
void tb_log_output_write(tb_str_t line);
/* Gives a slow reader a short time to take the backlog. exit() calls this by itself. */
void tb_log_output_finish(void);
