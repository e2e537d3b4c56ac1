/* Files as people save and name them. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

/* As tb_file_read, into an empty `out`, but it drops a BOM and refuses UTF-16. Lines that end in CR
 * alone get LF in its place. A NUL follows the text. */
bool tb_saved_read_text(const char *path, size_t max, tb_buf_t *out, tb_err_t *err);
/* The same for what `out` holds already. `name` is for errors. */
bool tb_saved_mend_text(const char *name, tb_buf_t *out, tb_err_t *err);

/* Call it at once when a read has failed. Unless the file is absent, `err` is left with a remedy,
 * which names the `reader`. A link to nothing is no absent file: a lost base-url would send a key
 * to the vendor, and a lost allowlist would allow everything. */
bool tb_saved_is_absent(const char *path, const char *reader, tb_err_t *err);

/* Fails if `dir` lacks one of `names`, which ends in NULL, but has a file that differs from it only
 * in letter case, in - for _, or by an added .txt. To take such a file for absent would lose an
 * allowlist, or send a key to the vendor's address. A directory that cannot be listed passes. */
bool tb_saved_check_names(const char *dir, const char *const *names, tb_err_t *err);
