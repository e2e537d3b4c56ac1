/* The variables that the vendors' SDKs read. */
#pragma once

#include "cli/exec_instance.h"

/* Removes the vendors' keys from this process's environment, and whatever would send a client
 * elsewhere. Then sets each SDK's base URL and key to the instance's address and token.
 * `shared` is NULL unless the command is isolated. Then it has the patterns of the variables that
 * stay, beside a few that hold no secret. */
void tb_exec_variables_set(tb_pool_t *pool, const tb_exec_instance_t *instance,
                           const char *const *shared);
