/* The log worker of a history in PostgreSQL. It answers the same messages as that of a history in
 * files (store/protocol.h). Its work is divided into parts, which worker.c lists. */
#pragma once

#include "process/worker.h"

typedef struct {
    tb_ipc_type_t type;
    tb_ipc_route_t route;
} tb_pg_route_t;

/* Each member may be left out. */
typedef struct {
    /* Runs before the first attempt to connect. The place for tb_pg_session_observe. */
    void (*start)(const tb_conf_t *conf);
    void (*configure)(const tb_conf_t *conf); /* After `start`, and at each reload. */
    /* A server has started. Whatever an earlier one had asked for is void. */
    void (*server_linked)(void);
    void (*query_unlinking)(void); /* The link to the query worker is about to be replaced. */
    /* For PROBE, while there is a session: fails if no turn could be stored now. */
    bool (*check)(tb_err_t *err);
    void (*finish)(void); /* The session still exists. */
    /* What it handles of the messages from those two. Each list ends with {0}. */
    const tb_pg_route_t *server_routes, *query_routes;
} tb_pg_part_t;

extern const tb_worker_t tb_pg_log_worker;

/* The link that this points to is NULL while the server is down, which tb_ipc_send accepts. */
TB_NOT_NULL tb_ipc_t **tb_pg_worker_server(void);
bool tb_pg_worker_check(tb_err_t *err); /* Fails if no turn could be stored now. */
