/* Speaks TLS on a socket for code that speaks only plaintext. That code gets one end of a
 * socketpair, and the event loop moves the bytes between the other end and the TLS socket. */
#pragma once

#include "core/mem.h"
#include "core/str.h"

#include <openssl/types.h>
#include <stdbool.h>

typedef struct tb_tls_tunnel tb_tls_tunnel_t;

typedef struct {
    /* The handshake has succeeded. Takes over `fd`, the plaintext socket, which does not block. */
    void (*ready)(void *ctx, int fd);
    /* Either side has ended the connection, and the owner must now close the tunnel. `cause` is
     * NULL unless something went wrong. */
    void (*closed)(void *ctx, const char *cause);
} tb_tunnel_handlers_t;

/* Takes over `fd`, which does not block. A client names the `host` that the certificate must be
 * for, and a server passes NULL. The handshake may take 60 s. */
TB_NOT_NULL tb_tls_tunnel_t *tb_tls_tunnel_open(int fd, SSL_CTX *context, const char *host,
                                                const tb_tunnel_handlers_t *handlers, void *ctx);
void tb_tls_tunnel_close(tb_tls_tunnel_t *tunnel);
bool tb_tls_tunnel_has_verified_peer(const tb_tls_tunnel_t *tunnel);
/* True while plaintext waits to be written to the TLS socket. */
bool tb_tls_tunnel_is_sending(const tb_tls_tunnel_t *tunnel);
/* Sends `bytes` as if they had been written to the plaintext socket. Returns false, and sends
 * nothing, while other plaintext waits. */
bool tb_tls_tunnel_insert(tb_tls_tunnel_t *tunnel, tb_str_t bytes);
