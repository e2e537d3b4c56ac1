/* Reads the token files of a running configuration again, without its configuration file. */
#pragma once

#include "conf/conf.h"

/* Returns a copy of `running` with the tokens that the files have now. The caller frees it. A file
 * that a reload would refuse keeps its previous token, and gets a warning. */
tb_conf_t *tb_conf_renew_tokens(const tb_conf_t *running);
