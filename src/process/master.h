/* The master: keeps the workers running, and acts on signals and commands. It has no threads. */
#pragma once

#include "conf/conf.h"

/* Takes ownership of `conf`, which was read from `conf_path`. Returns the exit status. */
int tb_master_run(const char *conf_path, tb_conf_t *conf);
