/* One rule for each kind of value that people type or paste, wherever it is read: in a credential
 * directory, a token's file, the configuration, a Kubernetes resource or the environment.
 *
 * The rules refuse what comes along when a value is copied from a shell script, a .env file or a
 * web page: quotes, "NAME=", "Bearer ", a comment, a second line, or characters that cannot be
 * seen. Nothing is stripped on a guess. */
#pragma once

#include "core/err.h"
#include "core/str.h"

typedef enum {
    TB_VALUE_PROSE,  /* Only people read it, so anything goes. */
    TB_VALUE_PLAIN,  /* Any other line, such as an image's name or a path. */
    TB_VALUE_MODEL,  /* A provider's name for a model, which may be a file's path. */
    TB_VALUE_SECRET, /* A key, a token or a Job's id. */
    TB_VALUE_URL,    /* The caller also parses it. */
    TB_VALUE_HEADER, /* Of an HTTP header. It may start with "Bearer " or "name=". */
} tb_value_kind_t;

/* An empty value passes. `err` starts with `name`, which is the file, setting or variable. It has
 * the cause and the remedy, and never quotes the value. */
bool tb_value_check(tb_value_kind_t kind, const char *name, tb_str_t value, tb_err_t *err);
/* True if `text` has a no-break space or another character that looks like a space, or like
 * nothing. */
bool tb_has_invisible_character(tb_str_t text);
