#include "history/line_reader.h"

#include "core/heartbeat.h"
#include "json/json.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#define READ_SIZE (64 * TB_KIB)
#define LEAST_LINE_MAX (16 * TB_MIB)

static size_t line_max = TB_LINE_MAX;

void tb_line_limit_memory(size_t memory) {
    line_max = memory < LEAST_LINE_MAX ? LEAST_LINE_MAX
               : memory < TB_LINE_MAX  ? memory
                                       : TB_LINE_MAX;
}

size_t tb_line_max(void) {
    return line_max;
}

static tb_str_t unread(const tb_line_reader_t *reader) {
    return tb_str_skip(tb_buf_str(&reader->bytes), reader->at);
}

/* Adds to `bytes`, unless the log has ended. */
static bool read_more(tb_line_reader_t *reader, tb_err_t *err) {
    const off_t done = reader->offset + (off_t)unread(reader).len, left = reader->length - done;
    if (reader->source)
        return reader->source(reader->source_ctx, done, &reader->bytes, err);
    char *room = tb_buf_reserve(&reader->bytes, READ_SIZE);
    const ssize_t got =
        reader->length == 0
            ? read(reader->fd, room, READ_SIZE)
            : pread(reader->fd, room, left < (off_t)READ_SIZE ? (size_t)left : READ_SIZE,
                    reader->start + done);
    if (got < 0)
        return tb_fail_errno(err, "cannot read %s", reader->path);
    reader->bytes.len += (size_t)got;
    return true;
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
        const size_t most = reader->takes_any_line ? TB_LINE_MAX : line_max;
        if (rest.len > most + TB_LINE_MARGIN)
            return tb_fail(err, "%s:%" PRIu64 ": the line is longer than the limit of %zu MiB%s",
                           reader->path, reader->number + 1, most / TB_MIB,
                           most < TB_LINE_MAX ? "; raise max_memory_mib" : "");
        tb_buf_consume(&reader->bytes, reader->at);
        reader->at = 0;
        if (!read_more(reader, err))
            return false;
        *len = rest.len;
        if (reader->bytes.len == rest.len)
            return true;
        tb_heartbeat_progress();
    }
}

/* A file that is not lines of UTF-8 would look like one torn line, and be moved aside whole. Bad
 * UTF-8 alone does not tell the two apart, since a crash can leave any bytes. So this looks for the
 * first bytes of such files. */
static bool check_is_text(const tb_line_reader_t *reader, tb_str_t first_line, tb_err_t *err) {
    const tb_str_t starts[] = {TB_STR("\xff\xfe"), TB_STR("\xfe\xff"), TB_STR("{\0\"\0"),
                               TB_STR("\0{\0\""), TB_STR("\x1f\x8b")};
    bool is_text = !tb_str_has(first_line, "}\r{");
    for (size_t i = 0; i < TB_COUNT(starts); i++)
        if (first_line.len >= starts[i].len &&
            memcmp(first_line.ptr, starts[i].ptr, starts[i].len) == 0)
            is_text = false;
    errno = EILSEQ;
    return is_text || tb_fail(err,
                              "%s:1: the file is not lines of UTF-8 text; save it so, and not as "
                              "UTF-16, compressed, or with lines that end in CR alone",
                              reader->path);
}

tb_line_t tb_line_at(tb_str_t raw, off_t offset) {
    tb_str_t text = offset == 0 ? tb_str_skip_bom(raw) : raw;
    const bool has_newline = text.len > 0 && text.ptr[text.len - 1] == '\n';
    text.len -= has_newline;
    text.len -= text.len > 0 && text.ptr[text.len - 1] == '\r';
    return (tb_line_t){.text = text,
                       .raw = raw,
                       .offset = offset,
                       .has_newline = has_newline,
                       .is_blank = tb_str_trim(text).len == 0};
}

bool tb_line_reader_next(tb_line_reader_t *reader, tb_line_t *line, tb_err_t *err) {
    size_t len;
    if (!fill(reader, &len, err))
        return false;
    const tb_str_t raw = {unread(reader).ptr, len};
    if (reader->offset == 0 && !check_is_text(reader, raw, err))
        return false;
    *line = tb_line_at(raw, reader->offset);
    line->number = reader->number + 1;
    line->is_last = len == unread(reader).len;
    reader->at += len;
    reader->offset += (off_t)len;
    reader->number += len > 0;
    return true;
}

bool tb_line_reader_skip(tb_line_reader_t *reader) {
    for (;;) {
        const tb_str_t rest = unread(reader);
        const char *newline = rest.len > 0 ? memchr(rest.ptr, '\n', rest.len) : NULL;
        if (newline) {
            reader->offset += newline + 1 - rest.ptr;
            reader->number++;
            tb_line_reader_rest(reader);
            return true;
        }
        reader->offset += (off_t)rest.len;
        reader->bytes.len = reader->at = 0;
        if (!read_more(reader, &(tb_err_t){0}) || reader->bytes.len == 0)
            return false;
    }
}

void tb_line_reader_rest(tb_line_reader_t *reader) {
    tb_line_reader_unread(reader,
                          &(tb_line_t){.offset = reader->offset, .number = reader->number + 1});
    tb_buf_free(&reader->bytes);
}

void tb_line_reader_unread(tb_line_reader_t *reader, const tb_line_t *line) {
    if (!reader->source)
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
