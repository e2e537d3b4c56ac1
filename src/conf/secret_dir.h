/* What the credential directories of models, channels and MCP servers have in common.
 *
 * Each setting is a file, and a file that is absent has a default. Some defaults are dangerous if
 * the operator did not mean them: without base-url a key goes to the vendor, and without an
 * allowlist every tool is allowed. So a file that exists is never passed over in silence. A file
 * that cannot be read, or whose name is nearly right, is an error. A file that is empty, or has any
 * other name, gets a warning. No message quotes a file's content. */
#pragma once

#include "conf/value.h"
#include "core/buf.h"
#include "core/crypto.h"
#include "core/err.h"

#define TB_UNREAD_FILES_MAX 100 /* How many files of one directory the warnings name. */

/* Starts as {0}. */
typedef struct {
    tb_buf_t lines; /* Each ends in a newline. */
} tb_warnings_t;

/* Adds a line, unless it is there already. */
TB_PRINTF(2) void tb_warnings_add(tb_warnings_t *warnings, const char *format, ...);
/* Logs the warnings, unless they are the same as at the last call with this `last_logged`, and
 * frees them. */
void tb_warnings_log(tb_warnings_t *warnings, tb_hash_t *last_logged);

typedef struct {
    tb_pool_t *pool;
    const char *path;
    const char *reader; /* For errors: "Job" or "daemon". */
    tb_warnings_t *warnings;
    tb_err_t *err;
} tb_secret_dir_t;

const char *tb_secret_dir_path(const tb_secret_dir_t *dir, const char *name);
/* Warns of each entry that is not in `names`, which ends with NULL. Fails if such an entry seems to
 * be meant for a missing file: the two names differ only in letter case, in "-" for "_", or by an
 * added ".txt". */
bool tb_secret_dir_check_names(const tb_secret_dir_t *dir, const char *const *names);
/* Reads a file of one value, as tb_file_read_value does. An absent file gives "". */
bool tb_secret_dir_read_value(const tb_secret_dir_t *dir, const char *name, char *out, size_t size);
/* Checks what was read from the file `name`. */
bool tb_secret_dir_check_value(const tb_secret_dir_t *dir, const char *name, tb_value_kind_t kind,
                               const char *value);
/* Reads a text into an empty buffer, and makes no copy. An absent file leaves `text->data` NULL. */
bool tb_secret_dir_read_bytes(const tb_secret_dir_t *dir, const char *name, size_t max,
                              tb_buf_t *text);
/* Reads a text into the pool, without the white space around it. `text->ptr` is NULL if the file is
 * absent. */
bool tb_secret_dir_read_text(const tb_secret_dir_t *dir, const char *name, size_t max,
                             tb_str_t *text);
/* Reads the optional ca.crt. */
bool tb_secret_dir_read_ca(const tb_secret_dir_t *dir, tb_str_t *pem);
bool tb_secret_dir_has(const tb_secret_dir_t *dir, const char *name);
/* For an optional file whose value was empty: warns if the file exists. `effect` says what happens
 * without a value. */
void tb_secret_dir_warn_empty(const tb_secret_dir_t *dir, const char *name, const char *effect);

/* True for ".", "..", and what Kubernetes adds to a mounted Secret, such as "..data". */
bool tb_is_system_entry(const char *name);
