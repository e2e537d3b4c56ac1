#include "store/inbox_db.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "core/map.h"
#include "history/files.h"
#include "history/line_reader.h"
#include "store/inbox_changes.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* The file is rewritten once it is this much larger than twice its live entries. */
#define SLACK TB_MIB
#define WRITE_STEP (256 * TB_KIB)

typedef struct {
    char key[TB_INBOX_KEY_SIZE];
    tb_link_t link;
    size_t len;
    tb_buf_t value;   /* Empty if it is only in the file. */
    tb_buf_t summary; /* Empty unless the value has large content. */
    off_t offset;     /* Of the value in the file. */
    off_t new_offset; /* In the file that is being written to replace it. */
} entry_t;

#define ENTRY_OF(each) TB_OWNER(each, entry_t, link)

struct tb_inbox_db {
    char path[PATH_MAX];
    bool is_loaded;
    bool can_append; /* False until the file has been rewritten, and after a failed write. */
    tb_list_t entries;
    tb_map_t by_key;
    size_t live_size, file_size;
    /* The file stays open while it has values that memory does not. So they can still be written
     * anew if the file is removed. */
    int fd;
    size_t only_in_file;
};

tb_inbox_db_t *tb_inbox_db_new(const char *dir) {
    tb_inbox_db_t *db = tb_alloc(sizeof *db);
    snprintf(db->path, sizeof db->path, "%s/" TB_INBOX_FILE, dir);
    tb_list_init(&db->entries);
    db->fd = -1;
    return db;
}

/* Takes over `fd`, which the entries' offsets refer to. */
static void use_file(tb_inbox_db_t *db, int fd) {
    tb_close(db->fd);
    db->fd = db->only_in_file > 0 ? fd : -1;
    if (db->fd < 0)
        tb_close(fd);
}

/* For a value that is on disk at `offset`. */
static void leave_in_file(tb_inbox_db_t *db, entry_t *entry, off_t offset) {
    entry->offset = offset;
    if (entry->summary.len > 0 && entry->value.len > 0) {
        tb_buf_free(&entry->value);
        db->only_in_file++;
    }
}

static void clear_value(tb_inbox_db_t *db, entry_t *entry) {
    db->live_size -= entry->len;
    db->only_in_file -= entry->value.len < entry->len;
    entry->len = 0;
    tb_buf_free(&entry->value);
    tb_buf_free(&entry->summary);
}

static void drop(tb_inbox_db_t *db, entry_t *entry) {
    clear_value(db, entry);
    db->live_size -= TB_INBOX_KEY_SIZE;
    tb_map_remove(&db->by_key, entry);
    tb_list_remove(&entry->link);
    free(entry);
}

static void drop_all(tb_inbox_db_t *db) {
    TB_LIST_EACH (link, &db->entries)
        drop(db, ENTRY_OF(link));
    use_file(db, -1);
}

void tb_inbox_db_free(tb_inbox_db_t *db) {
    drop_all(db);
    free(db);
}

static entry_t *find(const tb_inbox_db_t *db, tb_str_t key) {
    char name[TB_INBOX_KEY_SIZE];
    return tb_str_copy(name, sizeof name, key) ? tb_map_get(&db->by_key, name) : NULL;
}

/* ---- Changes ---- */

/* The place in the file of the text that some changes were parsed from. */
typedef struct {
    const char *text;
    off_t offset;
} place_t;

/* `place` is NULL if the changes are not on disk. */
static void apply(tb_inbox_db_t *db, const tb_json_t *changes, const place_t *place) {
    TB_JSON_EACH_ITEM (pair, changes) {
        const tb_str_t key = pair->first->string, value = pair->first->next->span;
        entry_t *entry = find(db, key);
        if (!entry) {
            entry = tb_alloc(sizeof *entry);
            tb_str_copy(entry->key, sizeof entry->key, key);
            tb_map_add(&db->by_key, entry);
            tb_list_append(&db->entries, &entry->link);
            db->live_size += TB_INBOX_KEY_SIZE;
        }
        clear_value(db, entry);
        db->live_size += entry->len = value.len;
        tb_inbox_summarize(&entry->summary, value);
        if (place && entry->summary.len > 0) {
            entry->offset = place->offset + (value.ptr - place->text);
            db->only_in_file++;
        } else {
            tb_buf_add(&entry->value, value);
        }
        if (tb_str_is(value, "null"))
            drop(db, entry);
    }
}

/* ---- Reading ---- */

/* Appends `len` bytes of the value, from its byte `start`. */
static bool read_value(const tb_inbox_db_t *db, const entry_t *entry, size_t start, size_t len,
                       tb_buf_t *out) {
    if (entry->value.len > 0) {
        tb_buf_add(out, (tb_str_t){entry->value.data + start, len});
        return true;
    }
    errno = ENODATA; /* For a file that was shortened. */
    if (pread(db->fd, tb_buf_reserve(out, len), len, entry->offset + (off_t)start) != (ssize_t)len)
        return false;
    out->len += len;
    return true;
}

static bool set_aside(const tb_inbox_db_t *db, const tb_line_t *line, tb_err_t *err) {
    char path[PATH_MAX + sizeof TB_DAMAGED_SUFFIX];
    const char *fault = line->is_last ? "torn" : "damaged";
    snprintf(path, sizeof path, "%s.%s", db->path, fault);
    if (!tb_file_write(path, O_CREAT | O_APPEND, line->text, false) ||
        !tb_file_write(path, O_APPEND, TB_STR("\n"), true))
        return tb_fail_errno(err, "cannot write %s", path);
    tb_log(line->is_last ? TB_WARN : TB_ERROR,
           "%s:%" PRIu64 ": the line is %s, and has been moved to %s", db->path, line->number,
           fault, path);
    return true;
}

static bool take_line(tb_inbox_db_t *db, const tb_line_t *line, bool *needs_rewrite,
                      tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line->text, 1 + TB_INBOX_CHANGES_DEPTH, err);
    const bool is_later = tb_json_get_count(root, "v") > TB_INBOX_VERSION;
    const bool is_valid = tb_inbox_changes_are_valid(tb_json_get(root, "changes"));
    if (is_valid && !is_later)
        apply(db, tb_json_get(root, "changes"), &(place_t){line->raw.ptr, line->offset});
    tb_pool_free(pool);
    if (is_later)
        return tb_fail(err,
                       "%s:%" PRIu64 ": written by a later version of tightbeam; use that version",
                       db->path, line->number);
    *needs_rewrite = *needs_rewrite || !is_valid;
    return is_valid || set_aside(db, line, err);
}

static bool take_lines(tb_inbox_db_t *db, bool *needs_rewrite, tb_err_t *err) {
    tb_line_reader_t reader = {open(db->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK), .path = db->path,
                               .takes_any_line = true};
    if (reader.fd < 0)
        return tb_fail_errno(err, "cannot read %s", db->path);
    tb_line_t line;
    bool ok;
    do
        ok = tb_line_reader_next(&reader, &line, err) &&
             (line.is_blank || take_line(db, &line, needs_rewrite, err));
    while (ok && line.raw.len > 0);
    tb_line_reader_free(&reader);
    use_file(db, reader.fd);
    return ok;
}

static bool rewrite(tb_inbox_db_t *db, tb_err_t *err);

static bool load(tb_inbox_db_t *db, tb_err_t *err) {
    if (db->is_loaded)
        return true;
    bool needs_rewrite = false;
    /* A worker that was killed may have left lines that are not on disk yet. They are synced before
     * anything is done because of them. */
    bool ok = tb_file_sync_and_evict(db->path)
                  ? take_lines(db, &needs_rewrite, err)
                  : errno == ENOENT || tb_fail_errno(err, "cannot read %s", db->path);
    ok = ok && (!needs_rewrite || rewrite(db, err));
    if (!ok)
        drop_all(db);
    return db->is_loaded = ok;
}

bool tb_inbox_db_read(tb_inbox_db_t *db, tb_buf_t *changes, tb_err_t *err) {
    if (!load(db, err))
        return false;
    TB_JSON_IN_ARRAY (changes, NULL) {
        TB_LIST_EACH (link, &db->entries) {
            const entry_t *entry = ENTRY_OF(link);
            TB_JSON_IN_ARRAY (changes, NULL) {
                tb_json_add_cstring(changes, NULL, entry->key);
                tb_json_add_raw(
                    changes, NULL,
                    tb_buf_str(entry->summary.len > 0 ? &entry->summary : &entry->value));
            }
        }
    }
    return true;
}

bool tb_inbox_db_fetch(tb_inbox_db_t *db, tb_str_t key, tb_buf_t *value, tb_err_t *err) {
    if (!load(db, err))
        return false;
    const entry_t *entry = find(db, key);
    if (!entry)
        tb_buf_puts(value, "null");
    return !entry || read_value(db, entry, 0, entry->len, value) ||
           tb_fail_errno(err, "cannot read %s", db->path);
}

/* ---- Writing ---- */

typedef struct {
    int fd;
    size_t size; /* Without `pending`. */
    tb_buf_t pending;
} new_file_t;

static bool write_pending(new_file_t *file) {
    const bool ok = tb_write_all(file->fd, tb_buf_str(&file->pending));
    file->size += file->pending.len;
    file->pending.len = 0;
    return ok;
}

static bool write_entry(const tb_inbox_db_t *db, entry_t *entry, new_file_t *file) {
    tb_buf_printf(&file->pending, TB_INBOX_LINE_START "[[\"%s\",", entry->key);
    entry->new_offset = (off_t)(file->size + file->pending.len);
    for (size_t at = 0; at < entry->len; at += WRITE_STEP) {
        const size_t len = entry->len - at < WRITE_STEP ? entry->len - at : WRITE_STEP;
        if (!read_value(db, entry, at, len, &file->pending) ||
            (file->pending.len >= WRITE_STEP && !write_pending(file)))
            return false;
    }
    tb_buf_puts(&file->pending, "]]" TB_INBOX_LINE_END);
    return true;
}

static bool rewrite(tb_inbox_db_t *db, tb_err_t *err) {
    char next[PATH_MAX + sizeof TB_NEW_SUFFIX];
    snprintf(next, sizeof next, "%s" TB_NEW_SUFFIX, db->path);
    new_file_t file = {.fd = open(next, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600)};
    bool ok = file.fd >= 0;
    TB_LIST_EACH (link, &db->entries)
        ok = ok && write_entry(db, ENTRY_OF(link), &file);
    ok = ok && write_pending(&file) && fdatasync(file.fd) == 0 && rename(next, db->path) == 0 &&
         tb_dir_sync_parent(db->path);
    if (ok) {
        TB_LIST_EACH (link, &db->entries)
            leave_in_file(db, ENTRY_OF(link), ENTRY_OF(link)->new_offset);
        use_file(db, file.fd);
        db->file_size = file.size;
    } else {
        tb_err_set_errno(err, "cannot write %s", db->path);
        tb_close(file.fd);
    }
    tb_buf_free(&file.pending);
    return db->can_append = ok;
}

/* Whether the entries' offsets hold for `fd`. */
static bool is_unchanged(const tb_inbox_db_t *db, int fd) {
    struct stat now, known;
    return fstat(fd, &now) == 0 && (size_t)now.st_size == db->file_size &&
           (db->fd < 0 || (fstat(db->fd, &known) == 0 && known.st_ino == now.st_ino));
}

/* Applies the changes too, if it works. The line goes out in parts, which saves a copy. */
static bool append(tb_inbox_db_t *db, tb_str_t changes, const tb_json_t *pairs) {
    const int fd = open(db->path, O_RDWR | O_APPEND | O_CLOEXEC);
    if (fd < 0 || !is_unchanged(db, fd) || !tb_write_all(fd, TB_STR(TB_INBOX_LINE_START)) ||
        !tb_write_all(fd, changes) || !tb_write_all(fd, TB_STR(TB_INBOX_LINE_END)) ||
        fdatasync(fd) != 0) {
        tb_close(fd);
        return false;
    }
    apply(db, pairs, &(place_t){changes.ptr, (off_t)(db->file_size + strlen(TB_INBOX_LINE_START))});
    db->file_size += strlen(TB_INBOX_LINE_START TB_INBOX_LINE_END) + changes.len;
    use_file(db, fd);
    return true;
}

static bool store(tb_inbox_db_t *db, tb_str_t changes, const tb_json_t *pairs, tb_err_t *err) {
    /* After a failed sync the kernel may have dropped the pages, so only a new file will do. */
    if (db->can_append && db->file_size <= 2 * db->live_size + SLACK && append(db, changes, pairs))
        return true;
    apply(db, pairs, NULL);
    return rewrite(db, err);
}

bool tb_inbox_db_write(tb_inbox_db_t *db, tb_str_t changes, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *pairs = tb_json_read_stored(pool, changes, TB_INBOX_CHANGES_DEPTH, err);
    const bool is_valid =
        tb_inbox_changes_are_valid(pairs) && !memchr(changes.ptr, '\n', changes.len);
    const bool ok = is_valid ? load(db, err) && store(db, changes, pairs, err)
                             : tb_fail(err, "what was to be stored in %s is malformed", db->path);
    tb_pool_free(pool);
    return ok;
}

/* A crash during the first write may have left only the new file. */
bool tb_inbox_db_compact(tb_inbox_db_t *db, tb_err_t *err) {
    char next[PATH_MAX + sizeof TB_NEW_SUFFIX];
    snprintf(next, sizeof next, "%s" TB_NEW_SUFFIX, db->path);
    if (access(db->path, F_OK) != 0 && errno == ENOENT && access(next, F_OK) != 0)
        return true;
    return load(db, err) && rewrite(db, err);
}
