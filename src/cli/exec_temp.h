/* Files that last as long as the command of `tightbeam exec`. They share a private directory, which
 * is made for the first of them. This process becomes the command, so a detached process waits for
 * its end, however that comes, and removes the directory. */
#pragma once

#include "core/err.h"
#include "core/pool.h"

/* Returns the new file's absolute path. On failure returns NULL and fills `err`. */
const char *tb_exec_temp_write(tb_pool_t *pool, const char *name, tb_str_t content, tb_err_t *err);
const char *tb_exec_temp_dir(void); /* NULL until a file has been written. */
