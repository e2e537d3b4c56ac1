/* The token that the command of `tightbeam exec` gets. */
#pragma once

#include "cli/exec_instance.h"

/* Sets `instance->token`. A token that is made for the command lasts as long as this process. */
bool tb_exec_token_get(tb_pool_t *pool, const tb_exec_request_t *request,
                       tb_exec_instance_t *instance, tb_err_t *err);
