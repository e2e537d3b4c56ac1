/* What all workers share: the link to the master, the configuration, and the way they end. */
#pragma once

#include "process/ipc.h"

typedef struct {
    const char *name;
    /* The configuration stays mapped until `reload` has returned with the next. */
    bool (*start)(const tb_conf_t *conf, tb_err_t *err);
    /* Enters its sandbox: after `start`, and before it reads from any peer but the master. */
    bool (*confine)(tb_err_t *err);
    void (*reload)(const tb_conf_t *conf);
    /* A socket to a peer that has started, or started again. Takes over `fd`. */
    void (*link)(tb_worker_id_t peer, int fd);
    /* On SIGTERM: it must stop the loop in the end. NULL stops it at once. */
    void (*drain)(void);
    void (*finish)(void); /* After the loop. */
    /* What else the master may send. */
    tb_ipc_route_t routes[TB_IPC_COUNT];
} tb_worker_t;

int tb_worker_run(const tb_worker_t *worker); /* Returns the exit status. */
void tb_worker_tell_master(const tb_ipc_msg_t *msg);

/* Replaces `*link` with one over `fd`, and sets it to NULL when the peer goes. If the peer breaks
 * the rules this process ends, so that the master links the two afresh. Handlers get `link` as
 * their context. */
void tb_worker_link(tb_ipc_t **link, int fd, const tb_ipc_route_t *routes);
