/* Which paths an isolated command may use, and which it must not. docs/security.md has the list. */
#pragma once

#include "cli/exec_instance.h"
#include "isolate/view.h"

/* Adds them to `view`, which has the paths of the flags. Sets HOME to the private home. */
void tb_exec_view_fill(tb_pool_t *pool, tb_view_t *view, const char *conf_path,
                       const tb_exec_instance_t *instance, const char *program);
