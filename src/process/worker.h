/* The main loop of every worker: its connection to the master, its configuration, and its shutdown.
 * A worker supplies its own behaviour as a tb_worker_t. */
#pragma once

#include "process/ipc.h"

typedef struct {
    const char *name;
    /* `conf` stays valid until `reload` has returned with the next configuration. */
    bool (*start)(const tb_conf_t *conf, tb_err_t *err);
    /* Enters the sandbox. Runs after `start`, and before the worker reads from any process but the
     * master. */
    bool (*confine)(tb_err_t *err);
    void (*reload)(const tb_conf_t *conf);
    /* Receives a socket to another worker that has started or restarted. Takes ownership of
     * `fd`. */
    void (*link)(tb_worker_id_t peer, int fd);
    /* Runs on SIGTERM, and must stop the loop sooner or later. If it is NULL, the loop stops at
     * once. */
    void (*drain)(void);
    void (*finish)(void); /* Runs after the loop has stopped. */
    /* Handlers for any further messages from the master. */
    tb_ipc_route_t routes[TB_IPC_COUNT];
} tb_worker_t;

/* Returns the exit status. `with_database` takes the place of `worker` if the master says that the
 * history is in PostgreSQL. It is NULL for all but the log worker. */
int tb_worker_run(const tb_worker_t *worker, const tb_worker_t *with_database);
void tb_worker_send_to_master(const tb_ipc_msg_t *msg);
/* When this worker exits, the master will start another at once, and count no failure. */
void tb_worker_ask_for_successor(void);

/* Closes `*link`, and replaces it with a connection over `fd`. `*link` becomes NULL when the peer
 * disconnects. If the peer violates the protocol, this process exits, so that the master restarts
 * it and connects the two again. The handlers get `link` as their context. */
void tb_worker_link(tb_ipc_t **link, int fd, const tb_ipc_route_t *routes);
