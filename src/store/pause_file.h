/* paused.json: the clients that "tightbeam client pause" has stopped. Only the log worker opens it,
 * and replaces it whole for each change. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#include <limits.h>

typedef struct {
    char path[PATH_MAX];
    tb_buf_t names; /* Each takes TB_CLIENT_NAME_SIZE bytes. */
} tb_pause_file_t;

/* A file that cannot be read is an error, since a guess could let a paused client run. */
bool tb_pause_file_open(tb_pause_file_t *file, const char *dir, tb_err_t *err);
/* Adds the names that the text of such a file has to `names`. */
bool tb_pause_file_parse(tb_str_t text, tb_buf_t *names, tb_err_t *err);
/* Adds a name to such a list, or removes it. */
bool tb_pause_names_set(tb_buf_t *names, tb_str_t client, bool is_paused, tb_err_t *err);
void tb_pause_file_put(tb_buf_t *out, tb_str_t names); /* The text of such a file. */
bool tb_pauses_fail_at_limit(tb_err_t *err);           /* Returns false. */
bool tb_pause_file_has(const tb_pause_file_t *file, tb_str_t client);
void tb_pause_file_close(tb_pause_file_t *file);
/* Returns once the change is synced. After a failure, the next write stores this change too. */
bool tb_pause_file_set(tb_pause_file_t *file, tb_str_t client, bool is_paused, tb_err_t *err);
