/* The part of loading a configuration that keeps the console from the agents. */
#pragma once

#include "conf/conf.h"
#include "conf/file.h"

/* Checks `console.listen`, and reads `console.token_file`. The clients must have been loaded. */
bool tb_conf_load_console(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err);
/* Gives the hash of the console's token in that file, and keeps nothing else of it. */
bool tb_conf_read_console_token(const char *path, tb_hash_t *hash, tb_err_t *err);
