/* Reads a log one line at a time. Lines may end in LF or CRLF, and the file may start with a BOM.
 */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#include <stdint.h>
#include <sys/types.h>

/* More than the largest request can grow to as JSON. */
#define TB_LINE_MAX (512 * TB_MIB)

/* Lowers that limit in this process, which has only `memory` bytes for a line. A line of 16 MiB can
 * always be read. */
void tb_line_limit_memory(size_t memory);
size_t tb_line_max(void);
/* A stored line may be so much longer, for the members that the log worker adds to a record. */
#define TB_LINE_MARGIN (64 * TB_KIB)

/* Appends some of the log's bytes from `offset` on to `out`, or none at the log's end. */
typedef bool tb_line_source_t(void *ctx, off_t offset, tb_buf_t *out, tb_err_t *err);

/* The caller sets `fd` and `path`, which stay its own, and leaves `bytes` and the rest zero. */
typedef struct {
    int fd;
    const char *path;
    off_t start, length;      /* If `length` is set, only that part of `fd` is the log. */
    bool takes_any_line;      /* Up to TB_LINE_MAX, whatever the process's limit is. */
    tb_line_source_t *source; /* If set, it is read in place of `fd`. */
    void *source_ctx;
    tb_buf_t bytes;
    size_t at;       /* Where the next line starts in `bytes`. */
    off_t offset;    /* Where the next line starts in the file. */
    uint64_t number; /* The number of the line that was read last. */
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

/* Describes `raw`, which starts at `offset` in its log. The caller sets `number` and `is_last`. */
tb_line_t tb_line_at(tb_str_t raw, off_t offset);
/* If the file is not lines of UTF-8 text at all, this fails with errno set to EILSEQ.
 * For a line that is too long, errno is EFBIG. */
bool tb_line_reader_next(tb_line_reader_t *reader, tb_line_t *line, tb_err_t *err);
/* After EFBIG: moves to the start of the next line. False if the long line has no end yet. */
bool tb_line_reader_skip(tb_line_reader_t *reader);
/* Frees the buffer until the next read, which goes on at the same place. */
void tb_line_reader_rest(tb_line_reader_t *reader);
/* Goes back, so that the next read gives `line` again. */
void tb_line_reader_unread(tb_line_reader_t *reader, const tb_line_t *line);
void tb_line_reader_free(tb_line_reader_t *reader);
/* True for a last line that is not JSON, which is what a write that was cut short leaves. */
bool tb_line_is_torn(const tb_line_t *line);
