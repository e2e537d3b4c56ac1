/* OpenSSL's settings for the listeners, and for gRPC's clients. */
#pragma once

#include "conf/tls_key_pair.h"

/* On failure each of these two returns NULL and fills `err`. */
/* `key_pairs` is what conf/tls_key_pair.h has packed. */
SSL_CTX *tb_tls_for_server(tb_listener_t listener, tb_str_t key_pairs, tb_err_t *err);
/* `ca_pem` replaces the system's roots, unless it is NULL. */
SSL_CTX *tb_tls_for_client(const char *ca_pem, tb_err_t *err);

/* For a client of the HTTP API on this machine. It trusts only the certificates in `cert_file`. */
TB_NOT_NULL SSL_CTX *tb_tls_for_own_api(const char *cert_file);

/* Borrows `fd`. A client names the `host` that it expects, and a server passes NULL. */
TB_NOT_NULL SSL *tb_tls_new(SSL_CTX *context, int fd, const char *host);
