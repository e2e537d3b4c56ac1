/* Finds the HTTP API of the instance that runs with a configuration file, and a token for it. The
 * agent's user may not be the instance's, so this needs only the file, the token and the
 * certificate. Only a token of the command's own needs the control socket too. */
#pragma once

#include "conf/conf.h"
#include "core/pool.h"
#include "isolate/forwarder.h"

typedef struct {
    const char *conf_path;
    const char *client; /* May be NULL. */
    bool is_isolated;
} tb_exec_request_t;

typedef struct {
    /* As the file has them, unchecked. `conf` has only the models. */
    const tb_conf_t *conf;
    const tb_channel_t *channels;
    const tb_client_conf_t *clients;
    size_t channel_count, client_count;
    bool has_clients;
    const tb_client_conf_t *client; /* Whose models the command may use. */

    tb_forward_target_t api; /* Where the instance listens. */
    /* Where the command finds it. That differs if the command is isolated. */
    const char *host;   /* Without brackets. */
    const char *origin; /* Such as "http://127.0.0.1:8080". */
    bool has_own_token; /* It was made for the command. */
    const char *token;  /* A placeholder if the instance asks for none. */
} tb_exec_instance_t;

/* Fails unless the instance listens. Everything in `instance` is allocated from `pool`. */
bool tb_exec_instance_find(tb_pool_t *pool, const tb_exec_request_t *request,
                           tb_exec_instance_t *instance, tb_err_t *err);
