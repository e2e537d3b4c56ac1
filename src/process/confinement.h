/* Confines a process that holds a credential and calls the network: a Job, the mcp worker or the
 * trace worker. It can then read its own files, and those that name look-ups and TLS need.
 *
 * Landlock grants a file itself, not its path. So when a granted file or directory is replaced, the
 * process cannot read the new one, and the confinement is outdated. Before each piece of work the
 * process asks whether that has happened. If so, it gives the work back and makes way for a new
 * process. A change inside a credential directory needs no new process, since the directory is
 * granted whole, unless it also holds something that is not the process's own. */
#pragma once

#include "core/err.h"

typedef struct {
    const char *dir;          /* A credential directory, or NULL. */
    const char *const *names; /* The files that it may have. The list ends with NULL. */
    bool has_subdirs;         /* Those files are in each directory of `dir`, as for MCP servers. */
    const char *files[6];     /* Further files. Each may be NULL or empty. */
    bool needs_unix_sockets;
    bool accepts_connections; /* On a listener that is open already. */
} tb_own_files_t;

/* Call it before the process starts a thread. */
bool tb_confinement_enter(const tb_own_files_t *own, tb_err_t *err);
/* If it is outdated, this logs why, and stays true. `own` may differ from that at the start. */
bool tb_confinement_is_outdated(const tb_own_files_t *own);
