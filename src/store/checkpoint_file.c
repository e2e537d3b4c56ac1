#include "store/checkpoint_file.h"

#include "core/file.h"
#include "core/log.h"
#include "history/files.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#define SHORT_TAIL (16 * TB_KIB)
#define LONG_TAIL (3 * TB_CHECKPOINT_LINE_MAX)
#define SEARCH_STEP (256 * TB_KIB)

static bool fail_io(const char *action, const char *path, tb_err_t *err) {
    tb_err_set_errno(err, "cannot %s %s", action, path);
    return tb_fail(err, "%s; check its permissions, and the room on its volume", err->text);
}

bool tb_checkpoint_file_read(const char *path, off_t offset, size_t len, tb_buf_t *out,
                             tb_err_t *err) {
    out->len = 0;
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const ssize_t got = fd >= 0 ? pread(fd, tb_buf_reserve(out, len + 1), len, offset) : -1;
    tb_close(fd);
    if (got < 0)
        return fail_io("read", path, err);
    out->len = (size_t)got;
    return true;
}

static bool take_if_sound(tb_str_t line, tb_checkpoint_tail_t *tail) {
    tb_pool_t *pool = tb_pool_new();
    tb_checkpoint_t checkpoint;
    line = tb_str_trim(tb_str_skip_bom(line));
    const bool is_sound = tb_checkpoint_decode(pool, line, &checkpoint, &(tb_err_t){0});
    if (is_sound) {
        tb_buf_add(&tail->line, line);
        tail->chain = checkpoint.chain;
        tail->state = checkpoint.state;
        tail->is_signed = checkpoint.key_id.len > 0;
    }
    tb_pool_free(pool);
    return is_sound;
}

/* Returns what follows the last sound checkpoint in `bytes`. */
static tb_str_t find_last_sound(tb_str_t bytes, tb_checkpoint_tail_t *tail) {
    size_t end = bytes.len;
    while (end > 0) {
        const char *newline = memrchr(bytes.ptr, '\n', end - 1);
        const size_t start = newline ? (size_t)(newline + 1 - bytes.ptr) : 0;
        if (take_if_sound((tb_str_t){bytes.ptr + start, end - start}, tail))
            break;
        end = start;
    }
    return tb_str_skip(bytes, end);
}

static bool set_aside(const char *path, off_t size, tb_str_t torn, tb_err_t *err) {
    char torn_path[PATH_MAX + sizeof TB_TORN_SUFFIX];
    snprintf(torn_path, sizeof torn_path, "%s" TB_TORN_SUFFIX, path);
    if (!tb_file_write(torn_path, O_CREAT | O_APPEND | O_NOFOLLOW, torn, true))
        return fail_io("write", torn_path, err);
    if (truncate(path, size) != 0 || !tb_file_sync_and_evict(path))
        return fail_io("shorten", path, err);
    tb_log(TB_WARN, "%s: the last checkpoint was torn; it has been moved to %s", path, torn_path);
    return true;
}

static bool read_end(const char *path, off_t size, size_t len, tb_buf_t *bytes, tb_err_t *err) {
    const off_t start = size > (off_t)len ? size - (off_t)len : 0;
    return tb_checkpoint_file_read(path, start, (size_t)(size - start), bytes, err);
}

bool tb_checkpoint_file_read_tail(const char *path, bool is_writer, tb_checkpoint_tail_t *tail,
                                  tb_err_t *err) {
    *tail = (tb_checkpoint_tail_t){.chain = tb_chain_start()};
    struct stat status;
    if (stat(path, &status) != 0)
        return errno == ENOENT || fail_io("read", path, err);
    if (is_writer && !tb_file_sync_and_evict(path))
        return fail_io("sync", path, err);
    tb_buf_t bytes = {0};
    bool ok = read_end(path, status.st_size, SHORT_TAIL, &bytes, err);
    tb_str_t rest = find_last_sound(tb_buf_str(&bytes), tail);
    if (ok && tail->line.len == 0) {
        ok = read_end(path, status.st_size, LONG_TAIL, &bytes, err);
        rest = find_last_sound(tb_buf_str(&bytes), tail);
    }
    const size_t torn = tb_checkpoint_is_torn(rest) ? rest.len : 0;
    tail->size = status.st_size - (off_t)torn;
    tail->lacks_newline = bytes.len > torn && bytes.data[bytes.len - torn - 1] != '\n';
    ok = ok && (!is_writer || torn == 0 || set_aside(path, tail->size, rest, err));
    tb_buf_free(&bytes);
    return ok;
}

bool tb_checkpoint_file_append(const char *path, off_t size, tb_str_t bytes, tb_err_t *err) {
    const int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC | O_NONBLOCK, 0600);
    if (fd < 0)
        return fail_io("open", path, err);
    const bool ok =
        (tb_write_all(fd, bytes) && fdatasync(fd) == 0 && (size > 0 || tb_dir_sync_parent(path))) ||
        fail_io("write", path, err);
    if (!ok && (ftruncate(fd, size) != 0 || fdatasync(fd) != 0))
        tb_err_set_errno(err, "%s; nor can it be shortened", err->text);
    tb_close(fd);
    return ok;
}

/* An entry starts with its log's name, and its first closing brace is its end. */
static void search_bytes(tb_str_t bytes, tb_str_t start, tb_checkpoint_entry_t *entry) {
    for (const char *found; (found = memmem(bytes.ptr, bytes.len, start.ptr, start.len));) {
        bytes = tb_str_skip(bytes, (size_t)(found - bytes.ptr));
        tb_str_t text;
        if (!tb_str_take_until(&bytes, '}', &text))
            return;
        tb_checkpoint_entry_t next;
        if (tb_checkpoint_entry_decode((tb_str_t){text.ptr, text.len + 1}, &next))
            *entry = next;
    }
}

bool tb_checkpoint_file_search(const char *path, off_t from, off_t to, const char *log,
                               tb_checkpoint_entry_t *entry, tb_err_t *err) {
    char start[TB_LOG_NAME_SIZE + sizeof "{\"log\":\"\""];
    snprintf(start, sizeof start, "{\"log\":\"%s\"", log);
    tb_buf_t bytes = {0};
    bool ok = true;
    /* The steps overlap, so that each entry is whole in one of them. */
    for (; ok && from < to; from += (off_t)SEARCH_STEP)
        if ((ok = tb_checkpoint_file_read(path, from, SEARCH_STEP + TB_CHECKPOINT_ENTRY_MAX, &bytes,
                                          err)))
            search_bytes(tb_buf_str(&bytes), tb_str(start), entry);
    tb_buf_free(&bytes);
    return ok;
}
