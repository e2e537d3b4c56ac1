/* The listener's certificates and key, and the CAs of its clients. The server opens no file, so the
 * master reads them and packs them into shared memory, which only the server is sent. */
#pragma once

#include "conf/conf.h"

#include <openssl/types.h>

/* Reads the files, checks that they go together, and packs them into `pair`, which the caller
 * wipes. On failure fills `err`, and names the setting at fault in `setting`. */
bool tb_tls_key_pair_read(const tb_conf_t *conf, tb_buf_t *pair, const char **setting,
                          tb_err_t *err);
/* Has `context` serve with a pair that tb_tls_key_pair_read has packed. */
bool tb_tls_key_pair_use(SSL_CTX *context, tb_str_t pair, tb_err_t *err);
