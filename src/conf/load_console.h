/* The part of loading a configuration that keeps the console from the agents. */
#pragma once

#include "conf/conf.h"
#include "conf/file.h"

/* Checks `console.listen`, and reads `console.token_file`. The clients must have been loaded. */
bool tb_conf_load_console(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err);
