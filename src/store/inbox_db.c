#include "store/inbox_db.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "core/map.h"
#include "history/files.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define VERSION 1
#define KEY_SIZE 64
/* The file is rewritten once it is this much larger than twice its live entries. */
#define SLACK TB_MIB

typedef struct {
    char key[KEY_SIZE];
    tb_link_t link;
    tb_buf_t value;
} entry_t;

struct tb_inbox_db {
    char path[PATH_MAX];
    bool is_loaded;
    bool can_append; /* False until the file has been rewritten, and after a failed write. */
    tb_list_t entries;
    tb_map_t by_key;
    size_t live_size, file_size;
};

tb_inbox_db_t *tb_inbox_db_new(const char *dir) {
    tb_inbox_db_t *db = tb_alloc(sizeof *db);
    snprintf(db->path, sizeof db->path, "%s/" TB_INBOX_FILE, dir);
    tb_list_init(&db->entries);
    return db;
}

static void drop(tb_inbox_db_t *db, entry_t *entry) {
    db->live_size -= KEY_SIZE + entry->value.len;
    tb_map_remove(&db->by_key, entry);
    tb_list_remove(&entry->link);
    tb_buf_free(&entry->value);
    free(entry);
}

static void drop_all(tb_inbox_db_t *db) {
    TB_LIST_EACH (link, &db->entries)
        drop(db, TB_OWNER(link, entry_t, link));
}

void tb_inbox_db_free(tb_inbox_db_t *db) {
    drop_all(db);
    free(db);
}

/* ---- Changes ---- */

/* JSON levels to parse: the list, and each [key, value] pair. Values stay unparsed text. */
#define CHANGES_DEPTH 2

static bool are_changes(const tb_json_t *changes) {
    TB_JSON_EACH_ITEM (pair, changes) {
        const tb_str_t key = tb_json_string(tb_json_first_item(pair));
        if (tb_json_item_count(pair) != 2 || key.len == 0 || key.len >= KEY_SIZE ||
            !tb_str_is_word(key, "/"))
            return false;
    }
    return tb_json_is(changes, TB_JSON_ARRAY);
}

static void apply(tb_inbox_db_t *db, const tb_json_t *changes) {
    TB_JSON_EACH_ITEM (pair, changes) {
        const tb_str_t key = pair->first->string, value = pair->first->next->span;
        char name[KEY_SIZE];
        tb_str_copy(name, sizeof name, key);
        entry_t *entry = tb_map_get(&db->by_key, name);
        if (!entry) {
            entry = tb_alloc(sizeof *entry);
            memcpy(entry->key, name, sizeof name);
            tb_map_add(&db->by_key, entry);
            tb_list_append(&db->entries, &entry->link);
            db->live_size += KEY_SIZE;
        }
        db->live_size = db->live_size - entry->value.len + value.len;
        tb_buf_free(&entry->value);
        tb_buf_add(&entry->value, value);
        if (tb_str_is(value, "null"))
            drop(db, entry);
    }
}

static void put_pair(tb_buf_t *out, const entry_t *entry) {
    TB_JSON_IN_ARRAY (out, NULL) {
        tb_json_add_cstring(out, NULL, entry->key);
        tb_json_add_raw(out, NULL, tb_buf_str(&entry->value));
    }
}

/* ---- Reading ---- */

static bool set_aside(const tb_inbox_db_t *db, tb_str_t line, size_t number, bool is_torn,
                      tb_err_t *err) {
    char path[PATH_MAX + sizeof ".damaged"];
    snprintf(path, sizeof path, "%s.%s", db->path, is_torn ? "torn" : "damaged");
    tb_buf_t bytes = {0};
    tb_buf_add(&bytes, line);
    tb_buf_puts(&bytes, "\n");
    const bool ok = tb_file_write(path, O_CREAT | O_APPEND, tb_buf_str(&bytes), true);
    tb_buf_free(&bytes);
    if (!ok)
        return tb_fail_errno(err, "cannot write %s", path);
    tb_log(is_torn ? TB_WARN : TB_ERROR, "%s:%zu: the line is %s, and has been moved to %s",
           db->path, number, is_torn ? "torn" : "damaged", path);
    return true;
}

static bool take_line(tb_inbox_db_t *db, tb_str_t line, size_t number, bool is_last,
                      bool *needs_rewrite, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1 + CHANGES_DEPTH, err);
    const bool is_later = tb_json_get_count(root, "v") > VERSION;
    const bool is_valid = are_changes(tb_json_get(root, "changes"));
    if (is_valid && !is_later)
        apply(db, tb_json_get(root, "changes"));
    tb_pool_free(pool);
    if (is_later)
        return tb_fail(err, "%s:%zu: written by a later version of tightbeam; use that version",
                       db->path, number);
    *needs_rewrite = *needs_rewrite || !is_valid;
    return is_valid || set_aside(db, line, number, is_last, err);
}

static bool rewrite(tb_inbox_db_t *db, tb_err_t *err);

static bool load(tb_inbox_db_t *db, tb_err_t *err) {
    if (db->is_loaded)
        return true;
    tb_buf_t bytes = {0};
    /* A worker that was killed may have left lines that are not on disk yet. They are synced before
     * anything is done because of them. */
    bool ok = tb_file_sync_and_evict(db->path)
                  ? tb_file_read(db->path, SIZE_MAX, &bytes, err)
                  : errno == ENOENT || tb_fail_errno(err, "cannot read %s", db->path);
    bool needs_rewrite = false;
    tb_str_t rest = tb_str_skip_bom(tb_buf_str(&bytes)), line;
    for (size_t number = 1; ok && tb_str_next_line(&rest, &line); number++)
        ok = tb_str_trim(line).len == 0 ||
             take_line(db, line, number, rest.len == 0, &needs_rewrite, err);
    ok = ok && (!needs_rewrite || rewrite(db, err));
    tb_buf_free(&bytes);
    if (!ok)
        drop_all(db);
    return db->is_loaded = ok;
}

bool tb_inbox_db_read(tb_inbox_db_t *db, tb_buf_t *changes, tb_err_t *err) {
    if (!load(db, err))
        return false;
    TB_JSON_IN_ARRAY (changes, NULL)
        TB_LIST_EACH (link, &db->entries)
            put_pair(changes, TB_OWNER(link, entry_t, link));
    return true;
}

/* ---- Writing ---- */

static bool rewrite(tb_inbox_db_t *db, tb_err_t *err) {
    tb_buf_t lines = {0};
    TB_LIST_EACH (link, &db->entries) {
        TB_JSON_DOCUMENT (&lines) {
            tb_json_add_uint(&lines, "v", VERSION);
            TB_JSON_IN_ARRAY (&lines, "changes")
                put_pair(&lines, TB_OWNER(link, entry_t, link));
        }
        tb_buf_puts(&lines, "\n");
    }
    db->can_append = tb_file_replace(db->path, tb_buf_str(&lines));
    if (!db->can_append)
        tb_err_set_errno(err, "cannot write %s", db->path);
    db->file_size = lines.len;
    tb_buf_free(&lines);
    return db->can_append;
}

static bool append(tb_inbox_db_t *db, tb_str_t changes) {
    tb_buf_t line = {0};
    TB_JSON_DOCUMENT (&line) {
        tb_json_add_uint(&line, "v", VERSION);
        tb_json_add_raw(&line, "changes", changes);
    }
    tb_buf_puts(&line, "\n");
    db->file_size += line.len;
    const bool ok = tb_file_write(db->path, O_APPEND, tb_buf_str(&line), true);
    tb_buf_free(&line);
    return ok;
}

/* After a failed sync the kernel may have dropped the pages, so only a new file will do. */
bool tb_inbox_db_write(tb_inbox_db_t *db, tb_str_t changes, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *pairs = tb_json_read_stored(pool, changes, CHANGES_DEPTH, err);
    const bool is_valid = are_changes(pairs) && !memchr(changes.ptr, '\n', changes.len);
    const bool ok = is_valid ? load(db, err)
                             : tb_fail(err, "what was to be stored in %s is malformed", db->path);
    if (ok)
        apply(db, pairs);
    tb_pool_free(pool);
    if (!ok)
        return false;
    return (db->can_append && db->file_size <= 2 * db->live_size + SLACK && append(db, changes)) ||
           rewrite(db, err);
}

/* A crash during the first write may have left only the new file. */
bool tb_inbox_db_compact(tb_inbox_db_t *db, tb_err_t *err) {
    char next[PATH_MAX + sizeof ".new"];
    snprintf(next, sizeof next, "%s.new", db->path);
    if (access(db->path, F_OK) != 0 && errno == ENOENT && access(next, F_OK) != 0)
        return true;
    return load(db, err) && rewrite(db, err);
}
