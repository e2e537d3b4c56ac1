#include "store/eraser.h"

#include "core/file.h"
#include "core/log.h"
#include "history/files.h"
#include "store/erasure_reserve.h"
#include "store/inbox_erasure.h"
#include "store/repair.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

/* In the order of their removal. The main log is last, since the plan knows a conversation by it.
 */
static const char *const log_suffixes[] = {TB_ROUTER_SUFFIX, ""};
static const char *const file_suffixes[] = {TB_POINT_SUFFIX,
                                            (TB_POINT_SUFFIX TB_NEW_SUFFIX),
                                            TB_TORN_SUFFIX,
                                            TB_DAMAGED_SUFFIX,
                                            TB_NEW_SUFFIX,
                                            TB_IMPORTING_SUFFIX,
                                            ""};
#define FILES_EACH (TB_COUNT(log_suffixes) * TB_COUNT(file_suffixes))

static void file_path(char path[PATH_MAX], const char *dir, const char *conversation,
                      size_t index) {
    char name[TB_LOG_NAME_SIZE];
    snprintf(name, sizeof name, "%s%s", conversation,
             log_suffixes[index / TB_COUNT(file_suffixes)]);
    tb_log_path(path, dir, name);
    const size_t len = strlen(path);
    snprintf(path + len, PATH_MAX - len, "%s", file_suffixes[index % TB_COUNT(file_suffixes)]);
}

static tb_inbox_erasure_t inbox_part(const tb_eraser_t *eraser, const char *conversation) {
    return (tb_inbox_erasure_t){eraser->dir, conversation, .is_sidecar = eraser->plan.is_sidecar};
}

static bool is_recorded(const tb_checkpoint_entry_t *newest) {
    return newest->tip.lines > 0 || tb_entry_starts_afresh(newest->event);
}

/* ---- Carrying out a plan ---- */

/* Adds the log's entry, unless it is a router's log that never was, or nothing is new about it. */
static bool plan_entry(const tb_eraser_t *eraser, const char *conversation, const char *suffix,
                       tb_buf_t *entries, tb_err_t *err) {
    tb_checkpoint_entry_t entry = {.event = TB_ENTRY_ERASED}, newest;
    snprintf(entry.log, sizeof entry.log, "%s%s", conversation, suffix);
    if (!tb_checkpoints_find(eraser->checkpoints, entry.log, &newest, err))
        return false;
    char path[PATH_MAX];
    tb_log_path(path, eraser->dir, entry.log);
    if (access(path, F_OK) == 0 ||
        (newest.event != TB_ENTRY_ERASED && (!suffix[0] || is_recorded(&newest))))
        tb_buf_add(entries, TB_BYTES_OF(entry));
    return true;
}

static bool record(const tb_eraser_t *eraser, tb_err_t *err) {
    tb_buf_t entries = {0};
    bool ok = true;
    for (size_t i = 0; ok && i < eraser->plan.count; i++)
        for (size_t j = 0; ok && j < TB_COUNT(log_suffixes); j++)
            ok = plan_entry(eraser, eraser->plan.items[i].id, log_suffixes[j], &entries, err);
    ok = ok && (entries.len == 0 ||
                tb_checkpoints_record_entries(eraser->checkpoints,
                                              (const tb_checkpoint_entry_t *)entries.data,
                                              entries.len / sizeof(tb_checkpoint_entry_t), err));
    tb_buf_free(&entries);
    return ok;
}

static bool clean_inbox(tb_eraser_t *eraser, tb_err_t *err) {
    tb_erasure_plan_t *plan = &eraser->plan;
    for (size_t i = 0; plan->drops_waiting && i < plan->count; i++) {
        const tb_inbox_erasure_t part = inbox_part(eraser, plan->items[i].id);
        if (!tb_inbox_erasure_drop_waiting(&part, *eraser->inbox, err))
            return false;
    }
    plan->drops_waiting = false; /* What waits from now on is newer. */
    /* This loads the file, which may set further lines aside. */
    if (!tb_inbox_db_compact(*eraser->inbox, err))
        return false;
    for (size_t i = 0; i < plan->count; i++) {
        const tb_inbox_erasure_t part = inbox_part(eraser, plan->items[i].id);
        if (!tb_inbox_erasure_clean_set_aside(&part, err))
            return false;
    }
    return true;
}

static bool clean_answers(const tb_eraser_t *eraser, tb_err_t *err) {
    tb_map_t ids = {0};
    for (size_t i = 0; i < eraser->plan.count; i++)
        tb_map_add(&ids, &eraser->plan.items[i]);
    const bool ok = tb_answers_forget(eraser->answers, &ids, err);
    tb_map_clear(&ids);
    return ok;
}

static bool remove_files(const tb_eraser_t *eraser, tb_err_t *err) {
    char path[PATH_MAX];
    for (size_t i = 0; i < eraser->plan.count * FILES_EACH; i++) {
        file_path(path, eraser->dir, eraser->plan.items[i / FILES_EACH].id, i % FILES_EACH);
        if (unlink(path) != 0 && errno != ENOENT)
            return tb_fail_errno(err, "cannot remove %s", path);
    }
    return true;
}

/* A batch's logs are mostly in one directory, which is then synced once. */
static bool sync_directories(const tb_eraser_t *eraser, tb_err_t *err) {
    char path[PATH_MAX], parent[PATH_MAX], synced[PATH_MAX] = "";
    for (size_t i = 0; i < eraser->plan.count; i++) {
        tb_log_path(path, eraser->dir, eraser->plan.items[i].id);
        tb_path_parent(parent, path);
        if (strcmp(parent, synced) != 0 && !tb_dir_sync_parent(path) && errno != ENOENT)
            return tb_fail_errno(err, "cannot sync %s", parent);
        memcpy(synced, parent, sizeof synced);
    }
    return true;
}

static bool carry_out(tb_eraser_t *eraser, tb_err_t *err) {
    tb_erasure_plan_t *plan = &eraser->plan;
    if (!record(eraser, err) || !clean_inbox(eraser, err) || !clean_answers(eraser, err) ||
        !remove_files(eraser, err) || !sync_directories(eraser, err) ||
        !tb_erasure_plan_remove(eraser->dir, err))
        return tb_fail(err,
                       "%s; the erasure has begun, and is finished by the next erase or the next "
                       "start, so check that file's permissions and its volume",
                       err->text);
    for (size_t i = 0; i < plan->count; i++)
        tb_log(TB_INFO, "conversation \"%s\": erased %s", plan->items[i].id,
               plan->is_retention ? "because of history.retention_days" : "by the operator");
    tb_erasure_plan_free(plan);
    return true;
}

bool tb_eraser_finish(tb_eraser_t *eraser, tb_err_t *err) {
    if (eraser->plan.count == 0 && !tb_erasure_plan_load(&eraser->plan, eraser->dir, err))
        return false;
    if (eraser->plan.count == 0)
        return true;
    tb_erasure_reserve_release();
    tb_erasure_plan_spare_newer(&eraser->plan, eraser->dir);
    return carry_out(eraser, err);
}

bool tb_eraser_allows_log(tb_eraser_t *eraser, const char *log_name, tb_err_t *err) {
    tb_str_t conversation = tb_str(log_name);
    tb_str_take_end(&conversation, TB_ROUTER_SUFFIX);
    return !tb_erasure_plan_has(&eraser->plan, conversation) || tb_eraser_finish(eraser, err);
}

/* ---- Making a plan ---- */

/* A repair would put its copy in place after the erasure, and a link would leave the text behind.
 */
static bool check_file(const char *path, bool *exists, tb_err_t *err) {
    struct stat status;
    if (lstat(path, &status) != 0)
        return errno == ENOENT ||
               (tb_fail_errno(err, "cannot look at %s", path),
                tb_fail(err, "%s; check its directory's permissions", err->text));
    *exists = true;
    if (!S_ISREG(status.st_mode))
        return tb_fail(
            err, "%s is a link or no plain file; put the file itself there, or remove it", path);
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const bool is_locked = fd >= 0 && !tb_file_lock(fd, 0) && errno == EWOULDBLOCK;
    tb_close(fd);
    return !is_locked || tb_fail(err, "%s is being repaired; wait for that", path);
}

static bool check_target(const tb_eraser_t *eraser, tb_erasure_kind_t kind,
                         const char *conversation, tb_err_t *err) {
    bool exists = kind == TB_ERASE_IN_USE;
    for (size_t i = 0; i < FILES_EACH; i++) {
        char path[PATH_MAX];
        file_path(path, eraser->dir, conversation, i);
        if (!check_file(path, &exists, err))
            return false;
    }
    if (exists)
        return true;
    tb_checkpoint_entry_t newest;
    if (!tb_checkpoints_find(eraser->checkpoints, conversation, &newest, err))
        return false;
    exists = is_recorded(&newest);
    const tb_inbox_erasure_t part = inbox_part(eraser, conversation);
    if (!exists && eraser->has_no_engine &&
        !tb_inbox_erasure_find_waiting(&part, *eraser->inbox, &exists, err))
        return false;
    return exists || tb_fail(err, "it has never existed; check its name and its client");
}

bool tb_eraser_erase(tb_eraser_t *eraser, tb_erasure_kind_t kind,
                     const tb_erasure_target_t *targets, size_t count, tb_err_t *err) {
    if (!tb_eraser_finish(eraser, err))
        return false;
    tb_erasure_plan_t *plan = &eraser->plan;
    *plan = (tb_erasure_plan_t){.is_retention = kind == TB_ERASE_IF_IDLE,
                                .drops_waiting = eraser->has_no_engine,
                                .is_sidecar = eraser->is_sidecar};
    bool are_all_planned = true;
    for (size_t i = 0; i < count; i++) {
        if (check_target(eraser, kind, targets[i].id, err))
            tb_erasure_plan_add(plan, eraser->dir, targets[i].id);
        else
            are_all_planned = false;
    }
    if (plan->count == 0)
        return are_all_planned;
    tb_erasure_reserve_release();
    if (!tb_erasure_plan_store(plan, eraser->dir, err)) {
        tb_erasure_plan_free(plan);
        return tb_fail(err, "%s; no log was removed, so make room on its volume and try again",
                       err->text);
    }
    return carry_out(eraser, err) && are_all_planned;
}
