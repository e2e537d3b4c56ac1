/* What a process gives up, for good. docs/security.md says what each is for. */
#pragma once

#include "core/err.h"

/* For the master: warns of each mechanism that this kernel lacks. The others then do without it. */
void tb_sandbox_warn(void);

/* From now on the process can only use the descriptors that it has, accepts or is sent. Any other
 * call fails with ENOSYS, which is also what makes a C library try an older one. */
bool tb_sandbox_enter(tb_err_t *err);
/* Likewise, but it accepts nothing, and may work with the files under `dirs`, which ends with NULL.
 * One that does not exist is left out. */
bool tb_sandbox_enter_with_files(const char *const *dirs, tb_err_t *err);
