/* The listeners' certificates and keys, and the CAs of gRPC's clients. The server opens no file, so
 * the master reads them and packs them into shared memory, which only the server is sent. */
#pragma once

#include "conf/conf.h"

#include <openssl/types.h>

typedef enum { TB_LISTENER_GRPC, TB_LISTENER_HTTP, TB_LISTENER_JOBS } tb_listener_t;

bool tb_conf_has_tls(const tb_conf_t *conf); /* Whether any listener speaks it. */
/* Reads the files of each listener that speaks TLS, checks that they go together, and packs them
 * into `pairs`, which the caller wipes. On failure fills `err`, and names the setting at fault in
 * `setting`. */
bool tb_tls_key_pairs_read(const tb_conf_t *conf, tb_buf_t *pairs, const char **setting,
                           tb_err_t *err);
/* The same for a running master. A listener whose files are bad gets a warning, and keeps its part
 * of `previous`. */
void tb_tls_key_pairs_renew(const tb_conf_t *conf, tb_str_t previous, tb_buf_t *pairs);
/* Has `context` serve with the listener's part of what tb_tls_key_pairs_read has packed. */
bool tb_tls_key_pair_use(SSL_CTX *context, tb_listener_t listener, tb_str_t pairs, tb_err_t *err);
