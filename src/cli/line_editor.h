/* Reads what a person types at the terminal on stdin, with line editing and history. */
#pragma once

#include "core/err.h"
#include "core/str.h"

typedef struct tb_line_editor tb_line_editor_t;

/* Sets the locale, so call it before any thread starts. On failure returns NULL and fills `err`. */
tb_line_editor_t *tb_line_editor_open(tb_err_t *err);
/* Reads the next line, without its newline. `line` is valid until the next call. Pasted text may
 * contain newlines, and Ctrl-C gives an empty line. Returns false at the end of the input. */
bool tb_line_editor_read(tb_line_editor_t *editor, tb_str_t *line);
void tb_line_editor_close(tb_line_editor_t *editor); /* Accepts NULL. */
