/* Confines a worker or a Job with seccomp and Landlock. A process cannot undo it.
 * docs/security.md says what each limit is for. */
#pragma once

#include "core/err.h"

/* For the master, or a Job that has none: warns if this kernel lacks seccomp or Landlock. Workers
 * then run without it. */
void tb_sandbox_warn(void);

/* For the server. From now on every thread can only use descriptors that the process has, accepts
 * or is sent, and socketpairs. Any other call fails with ENOSYS, which makes the C library try the
 * older form of that call. */
bool tb_sandbox_enter(tb_err_t *err);
/* For the log worker. It accepts no connection, but may work with the files under `dirs`, a list
 * that ends with NULL. A directory that does not exist is left out. */
bool tb_sandbox_enter_with_files(const char *const *dirs, tb_err_t *err);
/* For the query worker: the same, and it may also read the files under `readable`, and accept the
 * console's connections. */
bool tb_sandbox_enter_as_reader(const char *const *dirs, const char *const *readable,
                                tb_err_t *err);
/* For confinement.h, which also limits the files. The process may open files for reading, start
 * threads, and use TCP and UDP as a client. */
bool tb_sandbox_enter_as_caller(bool needs_unix_sockets, bool accepts_connections, tb_err_t *err);
/* Whether the process that connected this unix socket may be such a caller. That is also true of a
 * process that has ended, or is in another pid namespace. */
bool tb_sandbox_may_hold_peer(int fd);
