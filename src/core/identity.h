/* The listener's certificates and key. The server opens no file, so the master reads them into
 * shared memory, which only the server is sent. One that starts again gets the same pair. */
#pragma once

#include "core/conf.h"

#include <openssl/types.h>

/* Returns the region's descriptor, once the two are known to go together. On failure returns -1,
 * fills `err` and names the setting at fault in `setting`. */
int tb_identity_publish(const tb_conf_t *conf, const char **setting, tb_err_t *err);
/* Takes over `fd`, such a region. */
bool tb_identity_use(SSL_CTX *context, int fd, tb_err_t *err);
