/* A parsed configuration file. It knows the line of each setting, for error messages. */
#pragma once

#include "core/err.h"

#include <libconfig.h>
#include <limits.h>

typedef struct {
    const char *path;
    char dir[PATH_MAX]; /* Absolute; relative paths in the file start here. */
    char *text;
    config_t parsed;
} tb_conf_file_t;

/* Keeps the pointer `path`. Close the file whether or not this succeeds. */
bool tb_conf_file_open(tb_conf_file_t *file, const char *path, tb_err_t *err);
/* The same for a configuration that is built into the program. Its relative paths start at
 * `dir`. */
bool tb_conf_file_from_text(tb_conf_file_t *file, const char *name, const char *text,
                            const char *dir, tb_err_t *err);
void tb_conf_file_close(tb_conf_file_t *file);
/* Puts "FILE:LINE: " before the message in `err`, or "FILE: " if `setting` is NULL. Always returns
 * false. */
bool tb_conf_file_locate_error(const tb_conf_file_t *file, const config_setting_t *setting,
                               tb_err_t *err);
