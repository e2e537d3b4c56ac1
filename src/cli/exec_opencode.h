/* Points opencode at the instance, with settings in a variable that it lays over the user's. */
#pragma once

#include "cli/exec_instance.h"

void tb_exec_opencode_redirect(tb_pool_t *pool, const tb_exec_instance_t *instance);
