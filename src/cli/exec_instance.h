/* Finds the HTTP API of the instance that runs with a configuration file. The agent's user may not
 * be the instance's, so this needs only the file, the token and the certificate. */
#pragma once

#include "conf/conf.h"
#include "core/pool.h"

typedef struct {
    const tb_conf_t *conf; /* As the file has it: unchecked, and without channels. */
    const char *host;      /* Without brackets. */
    const char *origin;    /* Such as "http://127.0.0.1:8080". */
    const char *token;     /* A placeholder if the instance asks for none. */
} tb_exec_instance_t;

/* Fails unless the instance listens. Everything in `instance` is allocated from `pool`. */
bool tb_exec_instance_find(tb_pool_t *pool, const char *conf_path, tb_exec_instance_t *instance,
                           tb_err_t *err);
