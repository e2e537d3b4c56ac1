/* Writes a user's file so that a failure, such as a full disk, does not destroy the old content.
 *
 * Normally the content goes to a temporary file, which is then renamed over the old one. A new file
 * cannot stand in for every old one, though: the old one may have other hard links, extended
 * attributes or an owner that we cannot give, it may be a mount point, or its directory may be
 * read-only. Such a file is overwritten in place, and its old bytes are put back after a failure.
 */
#pragma once

#include "core/err.h"
#include "core/str.h"

/* `path` must be a regular file or not exist. Follows symbolic links, and makes missing
 * directories. After a failure `err` has only the cause. */
bool tb_file_write_safely(const char *path, tb_str_t content, tb_err_t *err);
