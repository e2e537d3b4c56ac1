#include "store/answers.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"
#include "history/files.h"
#include "store/answer_file.h"
#include "store/answer_scan.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef struct {
    tb_link_t link;
    uint64_t id;
    size_t count;
    tb_answer_key_t keys[];
} lookup_t;

struct tb_answers {
    const char *dir, *path, *partial_path;
    tb_answers_found_t *found;
    tb_buf_t unwritten;
    tb_answer_index_t index;
    tb_answer_scan_t *scan; /* During a rebuild. */
    bool is_lacking;        /* A write has failed. The next lookup starts a rebuild. */
    bool was_rebuilt;       /* For the lookups that wait now, so another rebuild will not help. */
    tb_list_t waiting;
    size_t waiting_count;
    tb_timer_t *next_step;
    tb_pool_t *pool;
};

static void end_lookup(tb_answers_t *answers, lookup_t *lookup) {
    tb_list_remove(&lookup->link);
    free(lookup);
    if (--answers->waiting_count == 0)
        answers->was_rebuilt = false;
}

static void reply(tb_answers_t *answers, lookup_t *lookup, const char *conversation) {
    answers->found(lookup->id, conversation);
    end_lookup(answers, lookup);
}

/* ---- Writing ---- */

static void end_rebuild(tb_answers_t *answers) {
    tb_answer_scan_free(answers->scan);
    answers->scan = NULL;
}

/* The file is removed, so that the next worker does not trust it either. */
static void give_up(tb_answers_t *answers, const char *action) {
    tb_log(TB_ERROR,
           "cannot %s %s: %s; check its volume, since requests that name no conversation need it",
           action, answers->path, strerror(errno));
    if (answers->scan)
        unlink(answers->partial_path);
    unlink(answers->path);
    end_rebuild(answers);
    answers->is_lacking = true;
    TB_LIST_EACH (link, &answers->waiting)
        reply(answers, TB_OWNER(link, lookup_t, link), NULL);
}

static void begin_rebuild(tb_answers_t *answers) {
    tb_answer_index_free(&answers->index);
    answers->scan = tb_answer_scan_new(answers->dir);
    answers->is_lacking = false;
    /* New keys go only to the partial file, so the old one must not outlast a kill. */
    if ((unlink(answers->path) == 0 || errno == ENOENT) &&
        tb_answer_file_create(answers->partial_path))
        tb_timer_set(answers->next_step, 0);
    else
        give_up(answers, "rebuild");
}

void tb_answers_note(tb_answers_t *answers, const char *conversation, tb_str_t record) {
    tb_answer_lines_put(&answers->unwritten, conversation, record);
}

void tb_answers_flush(tb_answers_t *answers) {
    if (answers->unwritten.len == 0)
        return;
    bool was_trimmed = false;
    if (answers->is_lacking) {
        unlink(answers->path); /* In case that has failed too. */
    } else if (!tb_answer_file_append(answers->scan ? answers->partial_path : answers->path,
                                      tb_buf_str(&answers->unwritten), &was_trimmed)) {
        if (errno == ENOENT && !answers->scan)
            begin_rebuild(answers);
        else
            give_up(answers, "write");
    }
    if (was_trimmed)
        tb_answer_index_free(&answers->index);
    tb_buf_consume(&answers->unwritten, answers->unwritten.len);
}

bool tb_answers_forget(tb_answers_t *answers, tb_map_t *conversations, tb_err_t *err) {
    tb_answers_flush(answers);
    tb_answer_index_free(&answers->index);
    if (answers->scan)
        tb_answer_scan_skip(answers->scan, conversations);
    else
        unlink(answers->partial_path); /* A kill may have left it. */
    const char *path = answers->scan ? answers->partial_path : answers->path;
    if (tb_answer_file_drop(path, conversations))
        return true;
    give_up(answers, "rewrite");
    return unlink(path) == 0 || errno == ENOENT || tb_fail_errno(err, "cannot remove %s", path);
}

void tb_answers_add_lines(tb_answers_t *answers, tb_str_t lines) {
    tb_buf_add(&answers->unwritten, lines);
    tb_answers_flush(answers);
}

static void continue_rebuild(tb_answers_t *answers) {
    const bool has_more = tb_answer_scan_step(answers->scan, &answers->unwritten);
    tb_answers_flush(answers);
    if (!answers->scan)
        return;
    if (!has_more && rename(answers->partial_path, answers->path) != 0) {
        give_up(answers, "rebuild");
        return;
    }
    if (!has_more) {
        end_rebuild(answers);
        answers->was_rebuilt = answers->waiting_count > 0;
        tb_log(TB_INFO, "%s has been built from the logs", answers->path);
    }
    tb_timer_set(answers->next_step, 0);
}

/* ---- Lookups ---- */

static bool reply_to_all(tb_answers_t *answers, int fd) {
    TB_LIST_EACH (link, &answers->waiting) {
        lookup_t *lookup = TB_OWNER(link, lookup_t, link);
        char conversation[TB_CONVERSATION_SIZE] = "";
        for (size_t i = 0; i < lookup->count && !conversation[0]; i++)
            if (!tb_answer_table_find(&answers->index.table, fd, &lookup->keys[i], conversation))
                return false;
        reply(answers, lookup, conversation);
    }
    return true;
}

/* False if the file is of no use. */
static bool serve_lookups(tb_answers_t *answers) {
    const int fd = open(answers->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return false;
    const tb_index_status_t status = tb_answer_index_update(&answers->index, fd);
    if (status == TB_INDEX_BEHIND)
        tb_timer_set(answers->next_step, 0);
    const bool ok =
        status == TB_INDEX_BEHIND || (status == TB_INDEX_CURRENT && reply_to_all(answers, fd));
    tb_close(fd);
    if (!ok) {
        tb_log(TB_WARN, "%s is garbled, so it is built again from the logs", answers->path);
        errno = EIO;
    }
    return ok;
}

static void take_step(void *ctx) {
    tb_answers_t *answers = ctx;
    if (answers->scan) {
        continue_rebuild(answers);
    } else if (answers->waiting_count > 0 && (answers->is_lacking || !serve_lookups(answers))) {
        if (answers->was_rebuilt)
            give_up(answers, "read");
        else
            begin_rebuild(answers);
    }
}

void tb_answers_find(tb_answers_t *answers, uint64_t id, tb_str_t keys) {
    if (answers->waiting_count == TB_LOOKUPS_WAITING_MAX) {
        answers->found(id, NULL);
        return;
    }
    lookup_t *lookup = tb_alloc(sizeof *lookup + keys.len);
    lookup->id = id;
    lookup->count = keys.len / sizeof *lookup->keys;
    for (size_t i = 0; i < lookup->count; i++)
        memcpy(lookup->keys[i].hex, keys.ptr + i * sizeof *lookup->keys, sizeof *lookup->keys - 1);
    tb_list_append(&answers->waiting, &lookup->link);
    answers->waiting_count++;
    if (!tb_timer_is_set(answers->next_step))
        take_step(answers);
}

tb_answers_t *tb_answers_new(const char *dir, tb_answers_found_t *found) {
    tb_pool_t *pool = tb_pool_new();
    tb_answers_t *answers = TB_NEW(pool, tb_answers_t, 1);
    answers->pool = pool;
    answers->dir = tb_pool_copy(pool, tb_str(dir)).ptr;
    answers->path = tb_pool_printf(pool, "%s/" TB_ANSWERS_FILE, dir).ptr;
    answers->partial_path = tb_pool_printf(pool, "%s.partial", answers->path).ptr;
    answers->found = found;
    answers->next_step = tb_timer_new(take_step, answers);
    tb_list_init(&answers->waiting);
    return answers;
}

void tb_answers_drop_lookups(tb_answers_t *answers) {
    TB_LIST_EACH (link, &answers->waiting)
        end_lookup(answers, TB_OWNER(link, lookup_t, link));
}

void tb_answers_free(tb_answers_t *answers) {
    tb_answers_drop_lookups(answers);
    end_rebuild(answers);
    tb_answer_index_free(&answers->index);
    tb_buf_free(&answers->unwritten);
    tb_timer_free(answers->next_step);
    tb_pool_free(answers->pool);
}
