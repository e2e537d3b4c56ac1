/* Reads the master's answer to TB_IPC_STATUS, for `tightbeam status` and the console. */
#pragma once

#include "json/json.h"

/* Returns the master's status merged with the server worker's stats, allocated from `pool`. On
 * failure returns NULL and fills `err`. */
const tb_json_t *tb_status_answer_read(tb_pool_t *pool, tb_str_t answer, tb_err_t *err);
