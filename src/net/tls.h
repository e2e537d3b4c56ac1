/* OpenSSL's settings for connections that carry HTTP/2. */
#pragma once

#include "core/err.h"
#include "core/str.h"

#include <openssl/types.h>

/* On failure each of these two returns NULL and fills `err`. */
/* `key_pair` is what conf/tls_key_pair.h has packed. */
SSL_CTX *tb_tls_for_server(tb_str_t key_pair, tb_err_t *err);
/* `ca_pem` replaces the system's roots, unless it is NULL. */
SSL_CTX *tb_tls_for_client(const char *ca_pem, tb_err_t *err);

/* Borrows `fd`. A client names the `host` that it expects, and a server passes NULL. */
TB_NOT_NULL SSL *tb_tls_new(SSL_CTX *context, int fd, const char *host);
