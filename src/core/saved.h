/* Files as people save and name them. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

/* As tb_file_read, into an empty `out`, but it drops a BOM and refuses UTF-16. Lines that end in CR
 * alone get LF in its place. A NUL follows the text. */
bool tb_saved_read_text(const char *path, size_t max, tb_buf_t *out, tb_err_t *err);
/* The same for what `out` holds already. `name` is for errors. */
bool tb_saved_mend_text(const char *name, tb_buf_t *out, tb_err_t *err);
