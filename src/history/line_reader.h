/* Reads a log a line at a time, whatever its line ends, and with or without a BOM. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#include <stdint.h>
#include <sys/types.h>

/* More than the largest request can grow to as JSON. */
#define TB_LINE_MAX (512 * TB_MIB)

/* Starts with `fd` and `path` set and the rest zero. It borrows those two. */
typedef struct {
    int fd;
    const char *path;
    tb_buf_t bytes;
    size_t at;       /* Where the next line starts in `bytes`. */
    off_t offset;    /* And in the file. */
    uint64_t number; /* Of the line before. */
} tb_line_reader_t;

typedef struct {
    tb_str_t text; /* Without its line end. Valid until the next read. */
    tb_str_t raw;  /* As the file has it. Empty at the end of the file. */
    off_t offset;
    uint64_t number;
    bool has_newline;
    bool is_blank;
    bool is_last;
} tb_line_t;

/* A file that is no text of lines at all fails with errno set to EILSEQ. */
bool tb_line_reader_next(tb_line_reader_t *reader, tb_line_t *line, tb_err_t *err);
/* Has the next read take the line that was just read from the file again. */
void tb_line_reader_unread(tb_line_reader_t *reader, const tb_line_t *line);
void tb_line_reader_free(tb_line_reader_t *reader);
/* True for a last line that is not JSON, which is what a write that was cut short leaves. */
bool tb_line_is_torn(const tb_line_t *line);
