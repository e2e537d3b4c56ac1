/* The log worker's links to "tightbeam import". The id of each IMPORT is a tb_import_step_t, and
 * it gets DONE with its answer, or REFUSED with the cause. A link's first step begins an import,
 * unless another is under way. The import ends with its link, or with a step that fails. */
#pragma once

#include "store/importer.h"

#define TB_IMPORT_LINKS_MAX 64

/* Takes over `fd`, and copies `target`. */
void tb_import_link_open(int fd, const tb_import_target_t *target);
void tb_import_links_close(void);
