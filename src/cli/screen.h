/* Output of the commands. Answers and results go to stdout; notes and errors go to stderr. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#define TB_SCREEN_NOTES_MAX 20 /* Of one kind that says little. The rest are only counted. */

/* The state of one answer that is being written to stdout. Initialize with {0}. */
typedef struct {
    bool started;
    bool is_mid_line;   /* The last line has no newline yet. */
    size_t blank_lines; /* Blank lines that are written only if more text follows. */
} tb_screen_t;

/* The next three return false with errno set on failure. EINTR means that Ctrl-C was pressed while
 * stdout was full. */

bool tb_screen_write(tb_str_t bytes); /* Unchanged. */
/* On a terminal, control characters other than tab and newline are escaped. */
bool tb_screen_put(tb_screen_t *screen, tb_str_t text);
bool tb_screen_end_line(tb_screen_t *screen); /* Does nothing at the start of a line. */

/* Writes to stderr, with control characters other than tab and newline escaped. */
void tb_screen_put_aside(tb_str_t text);
/* Writes one line to stderr, after "tightbeam: ", with control characters escaped. */
TB_PRINTF(1) void tb_screen_note(const char *format, ...);
/* Writes one line to stdout, with control characters escaped. */
TB_PRINTF(1) void tb_screen_line(const char *format, ...);
/* Prints `err` as a note, and returns exit status 1. */
int tb_screen_fail(const tb_err_t *err);
/* Prints `usage` to stdout and returns 0 if the user asked for help. Otherwise prints it to
 * stderr and returns 2. */
int tb_screen_usage(const char *usage, bool was_asked_for);
/* Appends `text` with every control character escaped. */
void tb_screen_escape(tb_buf_t *out, tb_str_t text);
/* Appends JSON with DEL and the C1 controls escaped. JSON allows them, but a terminal may act on
 * them. */
void tb_screen_escape_json(tb_buf_t *out, tb_str_t json);
