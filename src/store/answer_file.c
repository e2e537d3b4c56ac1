#include "store/answer_file.h"

#include "core/file.h"
#include "store/answer_shares.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

/* It also tells a file without keys from one that a power loss has emptied. */
#define FIRST_LINE "{\"v\":1}"
#define KEYS_START ((off_t)strlen(FIRST_LINE "\n"))
#define READ_STEP (256 * TB_KIB)

/* Replaces the content of `lines` with the next whole lines from `offset`. */
static bool read_lines(int fd, off_t offset, off_t end, tb_buf_t *lines) {
    const size_t len = end - offset < (off_t)READ_STEP ? (size_t)(end - offset) : READ_STEP;
    lines->len = 0;
    char *room = tb_buf_reserve(lines, len);
    errno = EILSEQ;
    const ssize_t got = pread(fd, room, len, offset);
    const char *newline = got > 0 ? memrchr(room, '\n', (size_t)got) : NULL;
    if (newline)
        lines->len = (size_t)(newline + 1 - room);
    return newline != NULL;
}

/* ---- Writing ---- */

bool tb_answer_file_create(const char *path) {
    return tb_file_write(path, O_CREAT | O_TRUNC | O_NONBLOCK, TB_STR(FIRST_LINE "\n"), false);
}

static bool count_lines(int fd, off_t size, tb_answer_shares_t *shares) {
    tb_buf_t lines = {0};
    bool ok = true;
    for (off_t at = KEYS_START; ok && at < size; at += (off_t)lines.len) {
        ok = read_lines(fd, at, size, &lines);
        for (tb_str_t rest = tb_buf_str(&lines), line; tb_str_next_line(&rest, &line);)
            tb_answer_shares_count(shares, line);
    }
    tb_buf_free(&lines);
    return ok;
}

typedef bool line_test_t(void *ctx, tb_str_t line);

static bool copy_kept_lines(int fd, off_t size, line_test_t *keeps, void *ctx, const char *target) {
    tb_buf_t lines = {0}, kept = {0};
    bool ok = tb_answer_file_create(target);
    for (off_t at = KEYS_START; ok && at < size; at += (off_t)lines.len) {
        ok = read_lines(fd, at, size, &lines);
        kept.len = 0;
        for (tb_str_t rest = tb_buf_str(&lines), line; tb_str_next_line(&rest, &line);)
            if (keeps(ctx, line))
                tb_buf_add(&kept, (tb_str_t){line.ptr, line.len + 1});
        ok = ok && tb_file_write(target, O_APPEND, tb_buf_str(&kept), false);
    }
    tb_buf_free(&lines);
    tb_buf_free(&kept);
    return ok;
}

static bool rewrite(const char *path, int fd, off_t size, line_test_t *keeps, void *ctx) {
    char next[PATH_MAX + sizeof TB_NEW_SUFFIX];
    snprintf(next, sizeof next, "%s" TB_NEW_SUFFIX, path);
    const bool ok = copy_kept_lines(fd, size, keeps, ctx, next) && rename(next, path) == 0;
    const int cause = errno;
    unlink(next);
    errno = cause;
    return ok;
}

static bool is_within_share(void *shares, tb_str_t line) {
    return tb_answer_shares_keep(shares, line);
}

static bool keep_half(const char *path, int fd, off_t size) {
    tb_answer_shares_t *shares = tb_answer_shares_new();
    bool ok = count_lines(fd, size, shares);
    tb_answer_shares_divide(shares, TB_ANSWER_FILE_MAX / 2);
    ok = ok && rewrite(path, fd, size, is_within_share, shares);
    const int cause = errno;
    tb_answer_shares_free(shares);
    errno = cause;
    return ok;
}

static bool is_of_another(void *conversations, tb_str_t line) {
    char id[TB_CONVERSATION_SIZE];
    tb_str_copy(id, sizeof id, tb_answer_line_conversation(line));
    return !tb_map_get(conversations, id);
}

/* A file without its first line must not gain one, or it would pass for complete. */
bool tb_answer_file_drop(const char *path, tb_map_t *conversations) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return errno == ENOENT;
    tb_buf_t first = {0};
    const bool ok = read_lines(fd, 0, KEYS_START, &first) &&
                    tb_str_is(tb_buf_str(&first), FIRST_LINE "\n") &&
                    rewrite(path, fd, lseek(fd, 0, SEEK_END), is_of_another, conversations);
    tb_buf_free(&first);
    tb_close(fd);
    return ok;
}

bool tb_answer_file_append(const char *path, tb_str_t lines, bool *was_trimmed) {
    const int fd = open(path, O_RDWR | O_APPEND | O_CLOEXEC | O_NONBLOCK);
    bool ok = fd >= 0 && tb_write_all(fd, lines);
    const off_t size = ok ? lseek(fd, 0, SEEK_END) : 0;
    *was_trimmed = size > (off_t)TB_ANSWER_FILE_MAX;
    if (*was_trimmed)
        ok = keep_half(path, fd, size);
    tb_close(fd);
    return ok;
}

/* ---- Reading ---- */

static bool add_lines(tb_answer_index_t *index, int fd, tb_str_t lines) {
    for (tb_str_t text; tb_str_next_line(&lines, &text); index->size += (off_t)text.len + 1) {
        tb_answer_line_t line;
        const bool ok = index->size == 0
                            ? tb_str_is(text, FIRST_LINE)
                            : tb_answer_line_read(text, &line) &&
                                  tb_answer_table_add(&index->table, fd, &line, index->size);
        if (!ok)
            return false;
    }
    return true;
}

tb_index_status_t tb_answer_index_update(tb_answer_index_t *index, int fd) {
    struct stat status;
    if (fstat(fd, &status) != 0 || status.st_size == 0 ||
        status.st_size > (off_t)TB_ANSWER_FILE_MAX)
        return TB_INDEX_GARBLED;
    if (status.st_ino != index->inode || status.st_size < index->size)
        tb_answer_index_free(index);
    index->inode = status.st_ino;
    if (index->size == status.st_size)
        return TB_INDEX_CURRENT;
    tb_buf_t lines = {0};
    const bool ok = read_lines(fd, index->size, status.st_size, &lines) &&
                    add_lines(index, fd, tb_buf_str(&lines));
    tb_buf_free(&lines);
    if (!ok)
        return TB_INDEX_GARBLED;
    return index->size == status.st_size ? TB_INDEX_CURRENT : TB_INDEX_BEHIND;
}

void tb_answer_index_free(tb_answer_index_t *index) {
    tb_answer_table_free(&index->table);
    *index = (tb_answer_index_t){0};
}
