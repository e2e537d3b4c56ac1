/* A file in libconfig's syntax, parsed, and the places of its settings for errors. */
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

/* Keeps `path`. Close the file whether or not this succeeds. */
bool tb_conf_file_open(tb_conf_file_t *file, const char *path, tb_err_t *err);
/* Likewise for a text of our own, whose relative paths start at `dir`. */
bool tb_conf_file_take(tb_conf_file_t *file, const char *name, const char *text, const char *dir,
                       tb_err_t *err);
void tb_conf_file_close(tb_conf_file_t *file);
/* Puts "FILE:LINE: " before `err`, or "FILE: " if `setting` is NULL. Returns false. */
bool tb_conf_file_blame(const tb_conf_file_t *file, const config_setting_t *setting, tb_err_t *err);
