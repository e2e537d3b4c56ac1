/* The file is a header_t, the places, the state, and the SHA-256 of all that in hex. It is not
 * meant to travel, so numbers are as the machine has them. */
#include "store/point_file.h"

#include "core/file.h"
#include "core/log.h"
#include "history/files.h"
#include "history/line_reader.h"
#include "store/point_message.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define FORMAT "tightbeam saved point 1\n"
#define HASH_LEN (sizeof(tb_hash_t) - 1)
#define READ_STEP TB_MIB
#define SEARCH_STEP (8 * TB_KIB)
#define BLANK_LINES_MAX 16 /* Between a tip and its last line. */

typedef struct {
    char format[sizeof FORMAT - 1];
    uint64_t bytes, lines, file_lines, seq;
    tb_append_id_t last_append;
    char hash[HASH_LEN], unchained_hash[HASH_LEN];
    uint64_t place_count;
} header_t;

static int open_file(const char *path) {
    return open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
}

/* ---- Lines of the log ---- */

static bool read_at(int fd, uint64_t offset, size_t len, tb_buf_t *out) {
    out->len = 0;
    if (len > TB_LINE_MAX + 2 ||
        pread(fd, tb_buf_reserve(out, len), len, (off_t)offset) != (ssize_t)len)
        return false;
    out->len = len;
    return true;
}

/* `raw` ends with a newline. */
static tb_str_t text_of(tb_str_t raw, bool is_first) {
    raw.len--;
    tb_str_take_end(&raw, "\r");
    return is_first ? tb_str_skip_bom(raw) : raw;
}

/* Finds the start of the line whose newline is the byte before `end`. */
static bool find_line_start(int fd, uint64_t end, tb_buf_t *scratch, uint64_t *start) {
    for (*start = end - 1; *start > 0 && end - *start <= TB_LINE_MAX;) {
        const size_t len = *start < SEARCH_STEP ? *start : SEARCH_STEP;
        *start -= len;
        if (!read_at(fd, *start, len, scratch))
            return false;
        const char *newline = memrchr(scratch->data, '\n', len);
        if (newline) {
            *start += (uint64_t)(newline + 1 - scratch->data);
            break;
        }
    }
    return true;
}

bool tb_log_has_tip(int fd, const tb_log_tip_t *tip) {
    tb_buf_t raw = {0};
    tb_str_t text = {0};
    uint64_t start = tip->bytes;
    for (size_t tries = 0; start > 0 && text.len == 0 && tries <= BLANK_LINES_MAX; tries++) {
        const uint64_t end = start;
        if (!find_line_start(fd, end, &raw, &start) || !read_at(fd, start, end - start, &raw) ||
            raw.data[raw.len - 1] != '\n')
            break;
        if (tb_str_trim(tb_buf_str(&raw)).len > 0)
            text = text_of(tb_buf_str(&raw), start == 0);
    }
    const bool has_tip = text.len > 0 && strcmp(tb_sha256(text).hex, tip->hash.hex) == 0;
    tb_buf_free(&raw);
    return has_tip;
}

/* It must be a whole line. A part of one could be JSON that an agent or a model has written. */
static bool read_line(int fd, const tb_line_place_t *place, tb_buf_t *scratch, tb_buf_t *out) {
    const size_t before = place->offset > 0;
    if (!read_at(fd, place->offset - before, place->len + before, scratch) ||
        (before && scratch->data[0] != '\n'))
        return false;
    const tb_str_t raw = tb_str_skip(tb_buf_str(scratch), before);
    if (memchr(raw.ptr, '\n', raw.len) != raw.ptr + raw.len - 1)
        return false;
    const tb_str_t text = text_of(raw, !before);
    tb_buf_add(out, text);
    tb_buf_puts(out, "\n");
    return memcmp(tb_sha256(text).hex, place->hash, sizeof place->hash) == 0;
}

bool tb_point_file_read_lines(const tb_point_file_t *point, const char *log_path, size_t after,
                              tb_buf_t *out) {
    const int fd = open_file(log_path);
    tb_buf_t scratch = {0};
    bool ok = fd >= 0 && after < point->place_count;
    for (size_t i = after; ok && i < point->place_count && out->len < READ_STEP; i++)
        ok = read_line(fd, &point->places[i], &scratch, out);
    tb_buf_free(&scratch);
    tb_close(fd);
    return ok;
}

/* ---- Reading ---- */

static bool are_places_sound(const tb_point_file_t *point) {
    const tb_log_tip_t *tip = &point->position.tip;
    uint64_t line = 0, end = 0;
    for (size_t i = 0; i < point->place_count; i++) {
        const tb_line_place_t *place = &point->places[i];
        if (place->line <= line || place->offset < end || place->offset >= tip->bytes ||
            place->len == 0 || place->len > tip->bytes - place->offset)
            return false;
        line = place->line;
        end = place->offset + place->len;
    }
    return line <= tip->lines;
}

bool tb_point_file_decode(tb_str_t bytes, tb_point_file_t *point) {
    header_t header;
    if (bytes.len < sizeof header + HASH_LEN || !tb_str_starts(bytes, FORMAT))
        return false;
    bytes.len -= HASH_LEN;
    if (memcmp(tb_sha256(bytes).hex, bytes.ptr + bytes.len, HASH_LEN) != 0)
        return false;
    memcpy(&header, bytes.ptr, sizeof header);
    bytes = tb_str_skip(bytes, sizeof header);
    if (header.place_count > bytes.len / sizeof(tb_line_place_t))
        return false;
    point->position = (tb_log_position_t){{.bytes = header.bytes, .lines = header.lines},
                                          .file_lines = header.file_lines,
                                          .seq = header.seq,
                                          .last_append = header.last_append};
    memcpy(point->position.tip.hash.hex, header.hash, HASH_LEN);
    memcpy(point->position.tip.unchained_hash.hex, header.unchained_hash, HASH_LEN);
    const size_t size = header.place_count * sizeof(tb_line_place_t);
    point->places = memcpy(tb_alloc(size + 1), bytes.ptr, size);
    point->place_count = header.place_count;
    tb_buf_add(&point->state, tb_str_skip(bytes, size));
    return header.lines > 0 && header.file_lines >= header.lines && are_places_sound(point);
}

/* A checkpoint after the point is checked when its line is read. One before it, as after a crash,
 * has to be looked for. */
static bool fits_log(const tb_log_tip_t *tip, const char *log_path,
                     const tb_log_tip_t *checkpoint) {
    const int fd = open_file(log_path);
    const bool fits = fd >= 0 && tb_log_has_tip(fd, tip) &&
                      (checkpoint->lines > tip->lines || tb_log_tip_eq(checkpoint, tip) ||
                       (checkpoint->lines < tip->lines && tb_log_has_tip(fd, checkpoint) &&
                        strcmp(checkpoint->unchained_hash.hex, tip->unchained_hash.hex) == 0));
    tb_close(fd);
    return fits;
}

tb_point_file_t tb_point_file_read(const char *log_path, const tb_log_tip_t *checkpoint) {
    tb_point_file_t point = {0};
    if (checkpoint->lines == 0)
        return point;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s" TB_POINT_SUFFIX, log_path);
    const int fd = open_file(path);
    if (fd < 0)
        return point;
    tb_buf_t bytes = {0};
    if (!tb_read_all(fd, path, TB_POINT_FILE_MAX, &bytes, &(tb_err_t){0}) ||
        !tb_point_file_decode(tb_buf_str(&bytes), &point) ||
        !fits_log(&point.position.tip, log_path, checkpoint)) {
        tb_log(TB_INFO, "%s does not fit its log, so the whole log is read", path);
        tb_point_file_free(&point);
    }
    tb_buf_free(&bytes);
    tb_close(fd);
    return point;
}

tb_logfile_t *tb_logfile_new_at_point(const char *log_path, const tb_log_tip_t *checkpoint) {
    tb_logfile_t *file = tb_logfile_new(log_path);
    tb_logfile_expect(file, checkpoint);
    tb_point_file_t point = tb_point_file_read(log_path, checkpoint);
    if (tb_point_file_exists(&point))
        tb_logfile_skip_to(file, &point.position);
    tb_point_file_free(&point);
    return file;
}

void tb_point_file_put_message(const tb_point_file_t *point, tb_buf_t *out) {
    const tb_numbers_t named = {tb_alloc((point->place_count + 1) * sizeof(uint64_t)),
                                point->place_count};
    for (size_t i = 0; i < named.count; i++)
        named.items[i] = point->places[i].line;
    tb_point_message_put(
        out, &(tb_saved_point_t){point->position.tip.lines, named, tb_buf_str(&point->state)});
    free(named.items);
}

/* ---- Writing ---- */

tb_point_file_t tb_point_file_begin(const tb_saved_point_t *saved) {
    tb_point_file_t point = {.position.tip.lines = saved->lines,
                             .places = tb_alloc((saved->named.count + 1) * sizeof(tb_line_place_t)),
                             .place_count = saved->named.count};
    for (size_t i = 0; i < saved->named.count; i++)
        point.places[i].line = saved->named.items[i];
    tb_buf_add(&point.state, saved->state);
    return point;
}

bool tb_point_file_follow(tb_point_file_t *point, const tb_point_file_t *last, size_t *copied) {
    size_t found = 0;
    for (size_t i = 0; i < last->place_count && found < point->place_count; i++)
        if (last->places[i].line == point->places[found].line)
            point->places[found++] = last->places[i];
    *copied = found;
    const uint64_t lines = last->position.tip.lines;
    return (found == point->place_count || point->places[found].line > lines) &&
           lines < point->position.tip.lines;
}

void tb_point_file_encode(const tb_point_file_t *point, tb_buf_t *out) {
    const tb_log_position_t *position = &point->position;
    header_t header = {.bytes = position->tip.bytes,
                       .lines = position->tip.lines,
                       .file_lines = position->file_lines,
                       .seq = position->seq,
                       .last_append = position->last_append,
                       .place_count = point->place_count};
    memcpy(header.format, FORMAT, sizeof header.format);
    memcpy(header.hash, position->tip.hash.hex, HASH_LEN);
    memcpy(header.unchained_hash, position->tip.unchained_hash.hex, HASH_LEN);
    tb_buf_add(out, TB_BYTES_OF(header));
    tb_buf_add(out,
               (tb_str_t){(const char *)point->places, point->place_count * sizeof *point->places});
    tb_buf_add(out, tb_buf_str(&point->state));
    const tb_hash_t hash = tb_sha256(tb_buf_str(out));
    tb_buf_puts(out, hash.hex);
}

bool tb_point_file_write(const tb_point_file_t *point, const char *log_path) {
    char path[PATH_MAX], next[PATH_MAX];
    snprintf(path, sizeof path, "%s" TB_POINT_SUFFIX, log_path);
    snprintf(next, sizeof next, "%s" TB_POINT_SUFFIX TB_NEW_SUFFIX, log_path);
    tb_buf_t bytes = {0};
    tb_point_file_encode(point, &bytes);
    unlink(next);
    errno = EFBIG;
    const bool ok = bytes.len <= TB_POINT_FILE_MAX &&
                    tb_file_write(next, O_CREAT | O_EXCL, tb_buf_str(&bytes), false) &&
                    rename(next, path) == 0;
    const int cause = errno;
    if (!ok)
        unlink(next);
    tb_buf_free(&bytes);
    errno = cause;
    return ok;
}

void tb_point_file_remove(const char *log_path) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s" TB_POINT_SUFFIX, log_path);
    unlink(path);
    tb_str_t start = tb_str(log_path);
    if (tb_str_take_end(&start, ".ndjson")) {
        snprintf(path, sizeof path, "%.*s" TB_ROUTER_SUFFIX ".ndjson" TB_POINT_SUFFIX,
                 TB_FMT(start));
        unlink(path);
    }
    start = tb_str(log_path);
    if (tb_str_take_end(&start, TB_DEFAULT_LOG)) {
        snprintf(path, sizeof path, "%.*srouter.ndjson" TB_POINT_SUFFIX, TB_FMT(start));
        unlink(path);
    }
}

void tb_point_file_free(tb_point_file_t *point) {
    free(point->places);
    tb_buf_free(&point->state);
    *point = (tb_point_file_t){0};
}
