/* Shared memory that is written once and then sealed, so readers need no lock. To change the
 * content, the writer makes a new region and sends its descriptor to the readers. */
#pragma once

#include "core/err.h"
#include "core/str.h"

/* Returns the region's descriptor; /proc shows `name`. On failure returns -1 and fills `err`. */
int tb_shm_publish(const char *name, tb_str_t bytes, tb_err_t *err);
/* Maps the region read-only, and closes `fd`. */
bool tb_shm_map(int fd, tb_str_t *region, tb_err_t *err);
void tb_shm_unmap(tb_str_t region); /* Accepts an empty region. */
