/* Builds an agent's system prompt from the Markdown files under a directory. */
#pragma once

#include "runtime/files.h"

/* What was left out of the prompts. Starts as {0}. */
typedef struct {
    tb_err_t items[16];
    size_t count; /* Includes the warnings that `items` had no room for. */
} tb_prompt_warnings_t;

/* Adds "skipping PATH, which REASON". */
void tb_prompt_warn(tb_prompt_warnings_t *warnings, const char *path, const char *reason);
/* `path` starts at the directory that is being read. */
bool tb_prompt_is_worth_a_warning(tb_str_t path);

/* Joins the .md files under `dir`, in the order of their paths, into a string in `pool`. Fails if
 * they have no text. */
bool tb_prompt_read(tb_pool_t *pool, const char *dir, tb_str_t *prompt,
                    tb_prompt_warnings_t *warnings, tb_err_t *err);
/* Like tb_files_names, but the error names the directory. */
bool tb_prompt_list_dir(tb_pool_t *pool, const char *path, tb_names_t *names, tb_err_t *err);
/* True for entries that the user did not write: a ConfigMap's internal copies, macOS's metadata,
 * Emacs's lock files and lost+found. */
bool tb_prompt_ignores(tb_str_t name);
