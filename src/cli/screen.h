/* What a person sees: an answer on stdout, and all else on stderr. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

/* One answer on its way to stdout. Starts as {0}. */
typedef struct {
    bool started;
    bool in_line;       /* The last line has no newline yet. */
    size_t blank_lines; /* Held back until text follows them. */
} tb_screen_t;

/* These two fail with errno set: EINTR if Ctrl-C came while stdout was full. */

/* On a terminal, control characters other than tab and newline are spelled out. */
bool tb_screen_put(tb_screen_t *screen, tb_str_t text);
bool tb_screen_end_line(tb_screen_t *screen); /* Does nothing at the start of a line. */

/* Writes one line to stderr, after "tightbeam: ", with control characters spelled out. */
TB_PRINTF(1) void tb_screen_note(const char *format, ...);
TB_PRINTF(1) void tb_screen_line(const char *format, ...); /* Likewise to stdout, with no prefix. */
int tb_screen_fail(const tb_err_t *err); /* Notes it, and returns the exit status. */
int tb_screen_usage(const char *usage, bool was_asked_for); /* Returns the exit status. */
void tb_screen_escape(tb_buf_t *out, tb_str_t text); /* Spells out every control character. */
