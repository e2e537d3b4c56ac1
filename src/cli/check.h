/* The command `tightbeam-daemon check`. */
#pragma once

#include "conf/conf.h"
#include "conf/secret_dir.h"

/* Reads the model's credential directory, so the key passes through this process's memory. */
bool tb_check_credential(const tb_conf_t *conf, tb_warnings_t *warnings, tb_err_t *err);
/* Prints what is wrong with each directory, and returns the exit status. With `connects`, also
 * asks each MCP server for its tools, and prints their names. */
int tb_check_directories(const tb_conf_t *conf, bool connects);
