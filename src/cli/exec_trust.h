/* Lets the command of `tightbeam exec` verify the instance's TLS certificate. */
#pragma once

#include "cli/exec_instance.h"

/* Leaves `*host` alone if the certificate is valid for it. Otherwise replaces it with a name for
 * which the certificate is valid. */
bool tb_exec_certified_host(tb_pool_t *pool, const char *cert_file, const char **host,
                            tb_err_t *err);
/* Has clients trust the instance's certificates, beside those that they trust now. Does nothing for
 * an instance without TLS. */
bool tb_exec_trust(tb_pool_t *pool, const tb_exec_instance_t *instance, tb_err_t *err);
