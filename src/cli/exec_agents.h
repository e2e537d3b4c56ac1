/* The coding agents have settings and logins of their own, which would win over the SDKs'
 * variables. This overrides those for one run, and changes none of the user's files. */
#pragma once

#include "cli/exec_instance.h"

/* Call it after tb_exec_variables_set. May replace `*command` with a longer one from `pool`. */
bool tb_exec_agents_redirect(tb_pool_t *pool, const tb_exec_instance_t *instance, char ***command,
                             tb_err_t *err);
