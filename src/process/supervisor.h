/* The master's workers: starts and links them, hands them the configuration, and starts them again
 * when they die or hang. */
#pragma once

#include "process/ipc.h"

#include <sys/types.h>

typedef struct {
    /* What each worker may send, besides READY. */
    tb_ipc_route_t routes[TB_WORKER_COUNT][TB_IPC_COUNT];
    bool (*is_needed)(tb_worker_id_t id);
    /* At the first start, such a worker waits until the others are ready. */
    bool (*may_start_late)(tb_worker_id_t id);
    void (*starting)(tb_worker_id_t id); /* What is sent now comes before its configuration. */
    void (*linked)(tb_worker_id_t id);   /* It has started, and can be sent messages. */
    void (*unlinked)(tb_worker_id_t id); /* It will answer nothing more. */
    /* A worker that is needed has died, or could not be started. Returns true to try again. */
    bool (*failed)(const char *cause);
    /* Every worker that is up has taken the latest configuration. May be repeated. */
    void (*settled)(void);
} tb_supervisor_t;

/* Takes over `conf_fd`, a tb_conf_t in shared memory. Running and future workers all get it. */
void tb_supervisor_configure(int conf_fd);
/* Takes over `fd`, shared memory with the TLS key pair. The server gets it with each configuration.
 */
void tb_supervisor_set_key_pair(int fd);
/* Likewise for the signing key, which only the log worker gets. `fd` is -1 if there is none. */
void tb_supervisor_set_signing_key(int fd);
/* Keeps `owner`. Each worker holds `lock_fd` open, unless it is -1. */
void tb_supervisor_start(const tb_supervisor_t *owner, int lock_fd);
/* Starts those that still wait for the others to be ready. */
void tb_supervisor_start_late_workers(void);
/* Takes note of a process that has ended, if it was a worker. Returns false if a worker that was
 * being stopped did not exit cleanly. */
bool tb_supervisor_reap(pid_t pid, int status);
/* Tells the server if a worker has begun or ceased to stall. */
void tb_supervisor_review(void);

bool tb_supervisor_send(tb_worker_id_t id, const tb_ipc_msg_t *msg); /* False if it is down. */
void tb_supervisor_signal(tb_worker_id_t id, int signal);
tb_worker_state_t tb_supervisor_state(tb_worker_id_t id);
