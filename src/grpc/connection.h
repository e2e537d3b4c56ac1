/* A connection that a client has made to the server.
 *
 * Each has a grpc_server of its own. In the library's C API that is the only way to give one
 * connection its own memory quota, to know for sure on which connection a call came, and to close
 * one connection and not the others. */
#pragma once

#include "core/clock.h"
#include "grpc/transport.h"

#include <openssl/types.h>

typedef struct tb_connection tb_connection_t;

typedef struct {
    tb_call_opened_t *opened;
    /* The connection has ended, and must not be used again. Its calls close by themselves. `cause`
     * is NULL unless something went wrong. */
    void (*closed)(void *ctx, tb_connection_t *connection, const char *cause);
} tb_connection_handlers_t;

/* Takes over `fd`. `tls` may be NULL. */
TB_NOT_NULL tb_connection_t *tb_connection_open(int fd, bool is_tcp, SSL_CTX *tls,
                                                const tb_connection_handlers_t *handlers,
                                                void *ctx);
/* For a connection to the Jobs' port, right after it is opened. For `keepalive`, see tb_grpc_args.
 */
void tb_connection_set_for_jobs(tb_connection_t *connection, tb_ms_t keepalive);
/* Whose share of the limit a connection takes. Only grpc/fairness.c uses the members. */
typedef struct {
    tb_holding_t holding;
    char holder[TB_CLIENT_NAME_SIZE];
    bool has_place; /* It has shown a client's token, and was within that client's share. */
} tb_connection_share_t;

tb_connection_share_t *tb_connection_share(tb_connection_t *connection);
tb_connection_t *tb_connection_of_share(tb_connection_share_t *share);
bool tb_connection_is_of_job(const tb_connection_t *connection);
/* Ends it at once, and runs `closed`. */
void tb_connection_close(tb_connection_t *connection, const char *cause);

/* Asks each agent to make its next calls on a new connection. Calls that are open or on their way
 * are served as usual. Call it again and again: it returns true while an agent may still call. */
bool tb_connections_move_agents(void);

/* Outside the loop: runs it until all that was sent has reached the clients, or for `limit`. Then
 * sends GOAWAY and closes every connection. Each open call's `closed` handler has run by then. */
void tb_connections_close_all(tb_ms_t limit);
