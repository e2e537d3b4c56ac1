/* Reads text files that people write: the configuration, credentials, prompts, certificates.
 * tb_utf8_from_file says what counts as text. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

/* Reads at most `max` bytes into `out`, which must be empty. A NUL follows the text. */
bool tb_text_file_read(const char *path, size_t max, tb_buf_t *out, tb_err_t *err);
/* The same for bytes that `out` already holds. `name` is for errors. */
bool tb_text_from_bytes(const char *name, tb_buf_t *out, tb_err_t *err);
