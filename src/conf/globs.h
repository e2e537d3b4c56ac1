/* Lists of patterns, such as a model's aliases, or of plain names. In a pattern `*` stands for any
 * text, also for none, and every other character for itself. */
#pragma once

#include "core/err.h"
#include "core/str.h"

#define TB_GLOB_MAX 255

typedef struct {
    char text[2048]; /* Each pattern ends with a NUL, and an empty one ends the list. */
} tb_globs_t;

#define TB_GLOBS_EACH(pattern, globs)                                                              \
    for (const char *(pattern) = (globs)->text; *(pattern); (pattern) += strlen(pattern) + 1)

/* An error lacks its subject: the caller puts the setting's name before it. */
bool tb_globs_add(tb_globs_t *globs, tb_str_t pattern, tb_err_t *err);
/* Reads `text` once, however many stars the pattern has. */
bool tb_glob_match(const char *pattern, tb_str_t text);
bool tb_globs_match(const tb_globs_t *globs, tb_str_t text); /* True if any pattern matches. */
