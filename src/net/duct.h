/* A connected socket that does not block, with or without TLS, for HTTP/2. */
#pragma once

#include "core/err.h"
#include "core/str.h"

#include <openssl/types.h>
#include <sys/types.h>

typedef struct {
    int fd;
    SSL *tls;     /* NULL if it is plain. Its handshake happens as it is read and written. */
    bool is_full; /* The last write has to wait for room, rather than for the peer's handshake. */
} tb_duct_t;

/* On failure each of these two returns NULL and fills `err`. The first takes over a region
 * of conf/tls_key_pair.h. */
SSL_CTX *tb_tls_for_server(tb_str_t key_pair, tb_err_t *err);
/* `ca_pem` replaces the system's roots, unless it is NULL. */
SSL_CTX *tb_tls_for_client(const char *ca_pem, tb_err_t *err);

/* Takes over `fd`. `context` may be NULL. A client names the `host` that it expects, a server
 * NULL. */
tb_duct_t tb_duct_open(int fd, SSL_CTX *context, const char *host);
void tb_duct_close(tb_duct_t *duct);
/* Each returns a count of bytes, or 0 if it would have to wait; at the end it returns -1 and fills
 * `err`. A read leaves nothing hidden from the event loop if `size` is at least 16 KiB. */
ssize_t tb_duct_read(tb_duct_t *duct, char *bytes, size_t size, tb_err_t *err);
ssize_t tb_duct_write(tb_duct_t *duct, tb_str_t bytes, tb_err_t *err);
