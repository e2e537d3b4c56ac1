/* The variables that the vendors' SDKs read. */
#pragma once

#include "cli/exec_instance.h"

/* Removes the vendors' keys from this process's environment, and whatever would send a client
 * elsewhere. Then sets each SDK's base URL and key to the instance's address and token. */
void tb_exec_variables_set(tb_pool_t *pool, const tb_exec_instance_t *instance);
