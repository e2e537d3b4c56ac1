#include "store/journal.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "core/map.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define VERSION 1
#define KEY_SIZE 64
#define SLACK                                                                                      \
    TB_MIB /* The file is written afresh once it is this much more than twice its worth. */

typedef struct {
    char key[KEY_SIZE];
    tb_link_t link;
    tb_buf_t value;
} entry_t;

struct tb_journal {
    char path[PATH_MAX];
    bool is_loaded;
    bool can_append; /* Not while the file's end is in doubt. */
    tb_list_t entries;
    tb_map_t by_key;
    size_t worth, file_size;
};

tb_journal_t *tb_journal_new(const char *dir) {
    tb_journal_t *journal = tb_alloc(sizeof *journal);
    snprintf(journal->path, sizeof journal->path, "%s/inbox.jsonl", dir);
    tb_list_init(&journal->entries);
    return journal;
}

static void drop(tb_journal_t *journal, entry_t *entry) {
    journal->worth -= KEY_SIZE + entry->value.len;
    tb_map_remove(&journal->by_key, entry);
    tb_list_remove(&entry->link);
    tb_buf_free(&entry->value);
    free(entry);
}

static void drop_all(tb_journal_t *journal) {
    TB_LIST_EACH (link, &journal->entries)
        drop(journal, TB_OWNER(link, entry_t, link));
}

void tb_journal_free(tb_journal_t *journal) {
    drop_all(journal);
    free(journal);
}

/* ---- Changes ---- */

bool tb_changes_next(tb_str_t *changes, tb_str_t *key, tb_str_t *value) {
    tb_str_t pair;
    if (!tb_json_next_item(changes, &pair) || !tb_json_next_item(&pair, key) || key->len < 2 ||
        !tb_json_next_item(&pair, value))
        return false;
    *key = (tb_str_t){key->ptr + 1, key->len - 2};
    return true;
}

static bool are_changes(const json_t *changes) {
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *pair = json_array_get(changes, i);
        const tb_str_t key = tb_str(json_string_value(json_array_get(pair, 0)));
        if (json_array_size(pair) != 2 || key.len == 0 || key.len >= KEY_SIZE ||
            !tb_str_is_word(key, "/"))
            return false;
    }
    return json_is_array(changes);
}

static void apply(tb_journal_t *journal, tb_str_t changes) {
    for (tb_str_t key, value; tb_changes_next(&changes, &key, &value);) {
        char name[KEY_SIZE];
        tb_str_copy(name, sizeof name, key);
        entry_t *entry = tb_map_get(&journal->by_key, name);
        if (!entry) {
            entry = tb_alloc(sizeof *entry);
            memcpy(entry->key, name, sizeof name);
            tb_map_add(&journal->by_key, entry);
            tb_list_append(&journal->entries, &entry->link);
            journal->worth += KEY_SIZE;
        }
        journal->worth = journal->worth - entry->value.len + value.len;
        tb_buf_free(&entry->value);
        tb_buf_add(&entry->value, value);
        if (tb_str_is(value, "null"))
            drop(journal, entry);
    }
}

static void put_pair(tb_buf_t *out, const entry_t *entry) {
    tb_buf_printf(out, "[\"%s\",", entry->key);
    tb_buf_add(out, tb_buf_str(&entry->value));
    tb_buf_puts(out, "]");
}

/* ---- Reading ---- */

static bool set_aside(const tb_journal_t *journal, tb_str_t line, size_t number, bool is_torn,
                      tb_err_t *err) {
    char path[PATH_MAX + sizeof ".damaged"];
    snprintf(path, sizeof path, "%s.%s", journal->path, is_torn ? "torn" : "damaged");
    tb_buf_t bytes = {0};
    tb_buf_add(&bytes, line);
    tb_buf_puts(&bytes, "\n");
    const bool ok = tb_file_write(path, O_CREAT | O_APPEND, tb_buf_str(&bytes), true);
    tb_buf_free(&bytes);
    if (!ok)
        return tb_fail_errno(err, "cannot write %s", path);
    tb_log(is_torn ? TB_WARN : TB_ERROR, "%s:%zu: the line is %s, and has been moved to %s",
           journal->path, number, is_torn ? "torn" : "damaged", path);
    return true;
}

static bool take_line(tb_journal_t *journal, tb_str_t line, size_t number, bool is_last,
                      bool *was_mended, tb_err_t *err) {
    json_t *root = tb_json_parse_stored(line, err);
    const bool is_later = tb_json_count(root, "v") > VERSION;
    const bool is_sound = are_changes(json_object_get(root, "changes"));
    json_decref(root);
    if (is_later)
        return tb_fail(err, "%s:%zu: written by a later version of tightbeam; use that version",
                       journal->path, number);
    if (is_sound)
        apply(journal, tb_json_member(line, "changes"));
    *was_mended = *was_mended || !is_sound;
    return is_sound || set_aside(journal, line, number, is_last, err);
}

static bool rewrite(tb_journal_t *journal, tb_err_t *err);

static bool load(tb_journal_t *journal, tb_err_t *err) {
    if (journal->is_loaded)
        return true;
    tb_buf_t bytes = {0};
    /* A writer that was killed may have left lines that are not on disk, and we act on them. */
    bool ok = tb_file_settle(journal->path)
                  ? tb_file_read(journal->path, 3 * TB_JOURNAL_MAX, &bytes, err)
                  : errno == ENOENT || tb_fail_errno(err, "cannot read %s", journal->path);
    bool was_mended = false;
    tb_str_t rest = tb_str_skip_bom(tb_buf_str(&bytes)), line;
    for (size_t number = 1; ok && tb_str_next_line(&rest, &line); number++)
        ok = tb_str_trim(line).len == 0 ||
             take_line(journal, line, number, rest.len == 0, &was_mended, err);
    ok = ok && (!was_mended || rewrite(journal, err));
    tb_buf_free(&bytes);
    if (!ok)
        drop_all(journal);
    return journal->is_loaded = ok;
}

bool tb_journal_read(tb_journal_t *journal, tb_buf_t *changes, tb_err_t *err) {
    if (!load(journal, err))
        return false;
    tb_buf_puts(changes, "[");
    TB_LIST_EACH (link, &journal->entries) {
        tb_json_put_comma(changes);
        put_pair(changes, TB_OWNER(link, entry_t, link));
    }
    tb_buf_puts(changes, "]");
    return true;
}

/* ---- Writing ---- */

#define LINE_START "{\"v\":" TB_TEXT_OF(VERSION) ",\"changes\":"

static bool rewrite(tb_journal_t *journal, tb_err_t *err) {
    tb_buf_t lines = {0};
    TB_LIST_EACH (link, &journal->entries) {
        tb_buf_puts(&lines, LINE_START "[");
        put_pair(&lines, TB_OWNER(link, entry_t, link));
        tb_buf_puts(&lines, "]}\n");
    }
    journal->can_append = tb_file_replace(journal->path, tb_buf_str(&lines));
    if (!journal->can_append)
        tb_err_set_errno(err, "cannot write %s", journal->path);
    journal->file_size = lines.len;
    tb_buf_free(&lines);
    return journal->can_append;
}

static bool append(tb_journal_t *journal, tb_str_t changes) {
    tb_buf_t line = {0};
    tb_buf_puts(&line, LINE_START);
    tb_buf_add(&line, changes);
    tb_buf_puts(&line, "}\n");
    journal->file_size += line.len;
    const bool ok = tb_file_write(journal->path, O_APPEND, tb_buf_str(&line), true);
    tb_buf_free(&line);
    return ok;
}

/* After a failed sync the kernel may have dropped the pages, so only a new file will do. */
bool tb_journal_write(tb_journal_t *journal, tb_str_t changes, tb_err_t *err) {
    json_t *json = tb_json_parse_stored(changes, err);
    const bool is_sound = are_changes(json) && !memchr(changes.ptr, '\n', changes.len);
    json_decref(json);
    if (!is_sound)
        return tb_fail(err, "what was to be stored in %s is malformed", journal->path);
    if (!load(journal, err))
        return false;
    apply(journal, changes);
    return (journal->can_append && journal->file_size <= 2 * journal->worth + SLACK &&
            append(journal, changes)) ||
           rewrite(journal, err);
}
