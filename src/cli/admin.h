/* What `status` and `reset` share. Both find a running master through its configuration file, and
 * talk to the master over its control socket. */
#pragma once

#include "conf/conf.h"
#include "json/json.h"

#define TB_ADMIN_CONF_HELP                                                                         \
    "  -c FILE              the controller's file (default: " TB_CONF_DEFAULT ")\n"

/* The configuration file that is used when there is no -c option. */
const char *tb_admin_default_conf(void);
void tb_admin_set_default_conf(const char *conf_path);

/* Returns the master's status merged with the server worker's stats, allocated from `pool`. On
 * failure returns NULL and fills `err`. */
const tb_json_t *tb_admin_fetch_status(tb_pool_t *pool, const char *pid_file, tb_err_t *err);
