#include "history/line_reader.h"

#include "json/json.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#define READ_SIZE (64 * TB_KIB)

static tb_str_t unread(const tb_line_reader_t *reader) {
    return tb_str_skip(tb_buf_str(&reader->bytes), reader->at);
}

/* Sets `len` to the next line's length. Reads a byte past it, to learn whether it is the last. */
static bool fill(tb_line_reader_t *reader, size_t *len, tb_err_t *err) {
    for (size_t searched = 0;;) {
        const tb_str_t rest = unread(reader);
        if (rest.len > searched + 1) {
            const char *newline = memchr(rest.ptr + searched, '\n', rest.len - searched - 1);
            if (newline) {
                *len = (size_t)(newline + 1 - rest.ptr);
                return true;
            }
            searched = rest.len - 1;
        }
        errno = EFBIG;
        if (rest.len > TB_LINE_MAX)
            return tb_fail(err, "%s:%" PRIu64 ": the line is longer than the limit of %zu MiB",
                           reader->path, reader->number + 1, TB_LINE_MAX / TB_MIB);
        tb_buf_consume(&reader->bytes, reader->at);
        reader->at = 0;
        const ssize_t got = read(reader->fd, tb_buf_reserve(&reader->bytes, READ_SIZE), READ_SIZE);
        if (got < 0)
            return tb_fail_errno(err, "cannot read %s", reader->path);
        *len = rest.len;
        if (got == 0)
            return true;
        reader->bytes.len += (size_t)got;
    }
}

/* Such a file would pass for one damaged line, and be set aside whole. */
static bool check_form(const tb_line_reader_t *reader, tb_str_t start, tb_err_t *err) {
    const bool wide = start.len > 3 && (memcmp(start.ptr, "{\0\"\0", 4) == 0 ||
                                        memcmp(start.ptr, "\0{\0\"", 4) == 0);
    errno = EILSEQ;
    if (wide || tb_str_starts(start, "\xff\xfe") || tb_str_starts(start, "\xfe\xff"))
        return tb_fail(err, "%s:1: the file is UTF-16; save it as UTF-8", reader->path);
    if (tb_str_starts(start, "\x1f\x8b"))
        return tb_fail(err, "%s:1: the file is compressed; unpack it with gunzip", reader->path);
    if (tb_str_has(start, "}\r{"))
        return tb_fail(err, "%s:1: its lines end in CR alone; save it with LF", reader->path);
    return true;
}

bool tb_line_reader_next(tb_line_reader_t *reader, tb_line_t *line, tb_err_t *err) {
    size_t len;
    if (!fill(reader, &len, err))
        return false;
    const tb_str_t raw = {unread(reader).ptr, len};
    if (reader->offset == 0 && !check_form(reader, raw, err))
        return false;
    tb_str_t text = reader->offset == 0 ? tb_str_skip_bom(raw) : raw;
    const bool has_newline = text.len > 0 && text.ptr[text.len - 1] == '\n';
    text.len -= has_newline;
    text.len -= text.len > 0 && text.ptr[text.len - 1] == '\r';
    *line = (tb_line_t){.text = text,
                        .raw = raw,
                        .offset = reader->offset,
                        .number = reader->number + 1,
                        .has_newline = has_newline,
                        .is_blank = tb_str_trim(text).len == 0,
                        .is_last = len == unread(reader).len};
    reader->at += len;
    reader->offset += (off_t)len;
    reader->number += len > 0;
    return true;
}

void tb_line_reader_unread(tb_line_reader_t *reader, const tb_line_t *line) {
    lseek(reader->fd, line->offset, SEEK_SET);
    reader->bytes.len = reader->at = 0;
    reader->offset = line->offset;
    reader->number = line->number - 1;
}

void tb_line_reader_free(tb_line_reader_t *reader) {
    tb_buf_free(&reader->bytes);
}

bool tb_line_is_torn(const tb_line_t *line) {
    return line->is_last && !line->is_blank && !tb_json_is_valid(line->text);
}
