/* Starts this binary again as a child of the master. The child knows its role by its title. */
#pragma once

#include "core/err.h"

#include <sys/types.h>

#define TB_TITLE "tightbeam: "
#define TB_MASTER_FD 3 /* In the child, the socket to the master. */

/* The child gets a clean environment, ignores the terminal's signals and dies with the master. It
 * keeps `lock_fd` open, unless that is -1. Returns its pid and, in `link_fd`, our end of its
 * socket. On failure returns -1 and fills `err`. */
pid_t tb_process_start(const char *title, int lock_fd, int *link_fd, tb_err_t *err);

typedef struct {
    char text[48];
} tb_ending_t;

/* "exited with status 1" or "was killed by signal 9", from what waitpid gave. */
tb_ending_t tb_process_ending(int status);
/* True for an exit with 0, or a death by one of the signals with which we end our children. */
bool tb_process_obeyed(int status);

/* Operators and log rotators send SIGUSR1 and SIGUSR2 to servers out of habit, and by default both
 * end a process. Children inherit the change. SIGWINCH is ignored by default. */
void tb_process_ignore_unused_signals(void);

/* Lifts the soft limit on open files: each stream takes one, and the usual limit is only 1,024. */
void tb_process_raise_files(void);
/* Puts it back, in a process that starts programs which are not ours. */
void tb_process_restore_files(void);
