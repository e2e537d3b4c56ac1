/* src/process runs Tightbeam as a master process with children, as nginx does.
 *
 * The master (master.c) reads the configuration, handles signals and the operator's commands
 * (control.c), and never reads what an agent sends. It starts each worker, and starts it again if
 * it dies (supervisor.c). With the process launcher, it also starts the Jobs (children.c).
 * It kills any of them that hangs (watchdog.c).
 * Processes send each other typed messages over socket pairs (ipc.c; protocol.h lists the
 * messages). A worker gets the configuration in sealed shared memory (shm.c), runs the common main
 * loop (worker.c), and may enter a sandbox (sandbox.c).
 *
 * This header starts a child. The master executes its own binary again, so the child inherits none
 * of the master's memory. The child learns its role from its process title. */
#pragma once

#include "core/err.h"

#include <sys/types.h>

#define TB_TITLE "tightbeam: "
#define TB_MASTER_FD 3     /* In the child, the socket to the master. */
#define TB_LOG_MEMORY_FD 4 /* In the child, for tb_log_output_join. */
#define TB_HEARTBEAT_FD 5  /* In the child, for tb_heartbeat_start. */

/* The master's ends of what joins it to a child. */
typedef struct {
    int link_fd; /* A socket, for messages. */
    int ping_fd; /* A pipe, for the watchdog. */
} tb_child_fds_t;

/* The exit status of a child that asks for a new process in its place: see confinement.h. */
#define TB_EXIT_OUTDATED 75

/* Starts a child with a minimal environment. The child ignores the terminal's signals, and is
 * killed when the master dies. It inherits `lock_fd`, unless that is -1. Returns the child's pid,
 * and fills `fds`. On failure returns -1 and fills `err`. */
pid_t tb_process_start(const char *title, int lock_fd, tb_child_fds_t *fds, tb_err_t *err);

typedef struct {
    char text[48];
} tb_exit_text_t;

/* Describes a status from waitpid, as "exited with status 1" or "was killed by signal 9". */
tb_exit_text_t tb_process_describe_exit(int status);
bool tb_process_was_outdated(int status);
/* True if a child exited with status 0, was outdated, or died of a signal that the master uses to
 * stop children. */
bool tb_process_stopped_cleanly(int status);

/* Operators and log rotators send SIGUSR1 and SIGUSR2 to servers out of habit, and by default both
 * end a process. Children inherit the change. SIGWINCH is ignored by default. */
void tb_process_ignore_unused_signals(void);

/* Raises the soft limit on open files to the hard limit. Each stream needs a descriptor, and the
 * usual limit is only 1,024. */
void tb_process_raise_file_limit(void);
/* Restores the original limit, in a process that starts other people's programs. */
void tb_process_restore_file_limit(void);

/* For a command that is about to write to the history directory `dir`. One that root runs goes on
 * as the directory's owner, so that it leaves no file which the instance cannot use. */
bool tb_process_become_owner(const char *dir, tb_err_t *err);
