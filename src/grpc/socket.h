/* Hands a connected socket to gRPC's library, and tells when that connection has ended.
 *
 * We accept and dial connections ourselves: the library's own listener has no limit on connections,
 * stops for good when descriptors run out, and cannot change its certificate without opening a
 * file. The library takes such a socket only as plaintext, so with TLS it gets the inner end of a
 * tunnel (net/tls_tunnel.h). */
#pragma once

#include "net/tls_tunnel.h"

typedef struct tb_grpc_socket tb_grpc_socket_t;

/* Call it before the process enters its sandbox, and before any of the following. */
void tb_grpc_sockets_init(void);
/* Takes over `fd`. `tls` may be NULL; `host` is as for tb_tls_tunnel_open. The handlers run from
 * the loop, with or without TLS. */
TB_NOT_NULL tb_grpc_socket_t *tb_grpc_socket_open(int fd, SSL_CTX *tls, const char *host,
                                                  const tb_tunnel_handlers_t *handlers, void *ctx);
/* Ends the connection at once, also for the library. Accepts NULL. */
void tb_grpc_socket_close(tb_grpc_socket_t *sock);
bool tb_grpc_socket_has_client_certificate(const tb_grpc_socket_t *sock);
/* True while something that the library has written has not reached the peer's machine. */
bool tb_grpc_socket_is_sending(const tb_grpc_socket_t *sock);
/* Writes a few bytes of our own, after all that the library has written. Returns false, and writes
 * nothing, while the peer is too far behind. */
bool tb_grpc_socket_insert(tb_grpc_socket_t *sock, tb_str_t bytes);
int64_t tb_grpc_socket_received(const tb_grpc_socket_t *sock); /* By TCP. 0 for a unix socket. */
/* The bytes that TCP has received, less those that it has delivered. 0 for a unix socket. */
int64_t tb_grpc_socket_net_input(const tb_grpc_socket_t *sock);
