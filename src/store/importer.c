#include "store/importer.h"

#include "core/file.h"
#include "store/logfile.h"
#include "store/reader.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* While this file exists, there may be unfinished ones. */
#define MARKER TB_IMPORTING_SUFFIX

typedef struct {
    char name[TB_FILE_PATH_SIZE];
    tb_file_kind_t kind;
    tb_checkpoint_entry_t entry;
} staged_t;

typedef struct {
    char text[PATH_MAX];
} path_t;

struct tb_importer {
    tb_import_target_t target;
    bool has_marker;
    staged_t staged[TB_IMPORT_BATCH_MAX];
    size_t count;
    /* Of the last staged file, until it is sealed. */
    int fd;
    tb_logfile_t *log;
};

static path_t path_of(const char *dir, const char *name, const char *suffix) {
    path_t path;
    snprintf(path.text, sizeof path.text, "%s/%.*s%s", dir, (int)TB_FILE_PATH_SIZE, name, suffix);
    return path;
}

static path_t staged_path(const tb_importer_t *importer, const staged_t *file) {
    return path_of(importer->target.dir, file->name, TB_IMPORTING_SUFFIX);
}

static bool fail_write(const char *path, tb_err_t *err) {
    tb_err_set_errno(err, "cannot write %s", path);
    return tb_fail(err, "%s; check the room on its volume, and its permissions", err->text);
}

void tb_importer_clean_up(const char *dir) {
    const path_t marker = path_of(dir, MARKER, "");
    tb_err_t err;
    tb_reader_t *reader = access(marker.text, F_OK) == 0 ? tb_reader_open_dir(dir, &err) : NULL;
    if (!reader)
        return;
    tb_log_listing_t *listing = tb_reader_list(reader);
    char name[PATH_MAX];
    for (tb_listed_t got; (got = tb_log_listing_next_file(listing, name, &err)) != TB_LISTED_END;) {
        tb_str_t rest = tb_str(got == TB_LISTED_LOG ? name : "");
        if (tb_str_take_end(&rest, TB_IMPORTING_SUFFIX) && rest.len > 0)
            unlink(path_of(dir, name, "").text);
    }
    tb_log_listing_close(listing);
    tb_reader_close(reader);
    unlink(marker.text);
}

tb_importer_t *tb_importer_new(const tb_import_target_t *target) {
    tb_importer_t *importer = tb_alloc(sizeof *importer);
    importer->target = *target;
    importer->fd = -1;
    tb_importer_clean_up(target->dir);
    return importer;
}

static void close_file(tb_importer_t *importer) {
    tb_close(importer->fd);
    importer->fd = -1;
    if (importer->log)
        tb_logfile_free(importer->log);
    importer->log = NULL;
}

void tb_importer_free(tb_importer_t *importer) {
    if (!importer)
        return;
    close_file(importer);
    for (size_t i = 0; i < importer->count; i++)
        unlink(staged_path(importer, &importer->staged[i]).text);
    if (importer->has_marker)
        unlink(path_of(importer->target.dir, MARKER, "").text);
    free(importer);
}

/* ---- Files ---- */

static bool fail_order(tb_err_t *err) {
    return tb_fail(err, "the steps of the import make no sense here; run the same version of "
                        "tightbeam as the instance does");
}

static bool check_room(const tb_importer_t *importer, tb_str_t body, tb_err_t *err) {
    tb_import_size_t size;
    if (body.len != sizeof size)
        return fail_order(err);
    memcpy(&size, body.ptr, sizeof size);
    return tb_quota_has_room(importer->target.quota, importer->target.dir,
                             size.bytes + size.files * TB_QUOTA_FILE_COST, err);
}

static bool set_marker(tb_importer_t *importer, tb_err_t *err) {
    const path_t path = path_of(importer->target.dir, MARKER, "");
    importer->has_marker =
        importer->has_marker ||
        (tb_file_write(path.text, O_CREAT, TB_STR(""), true) && tb_dir_sync_parent(path.text));
    return importer->has_marker || fail_write(path.text, err);
}

/* The server reads the inbox only once, so that can come only while no instance runs. */
static bool may_be_written(const tb_importer_t *importer, tb_file_kind_t kind) {
    return kind == TB_FILE_LOG || kind == TB_FILE_LOG_REMAINS || kind == TB_FILE_INBOX_REMAINS ||
           kind == TB_FILE_IMPORTED_CHECKPOINTS ||
           (kind == TB_FILE_INBOX && !importer->target.answers);
}

static bool begin_file(tb_importer_t *importer, tb_str_t name, tb_err_t *err) {
    staged_t file = {.entry.event = TB_ENTRY_IMPORTED};
    file.kind = tb_file_kind(name, file.entry.log);
    if (importer->fd >= 0 || importer->count == TB_IMPORT_BATCH_MAX ||
        !may_be_written(importer, file.kind) || !tb_str_copy(file.name, sizeof file.name, name))
        return fail_order(err);
    const path_t path = staged_path(importer, &file);
    char parent[PATH_MAX];
    tb_path_parent(parent, path.text);
    if (!tb_quota_take_bytes(importer->target.quota, importer->target.dir, TB_QUOTA_FILE_COST,
                             err) ||
        !set_marker(importer, err) || !tb_dir_make(parent, err))
        return false;
    importer->staged[importer->count++] = file;
    importer->fd = open(path.text, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
    return importer->fd >= 0 || fail_write(path.text, err);
}

/* Each piece is synced, so that no single sync keeps the turns waiting for long. */
static bool add_data(const tb_importer_t *importer, tb_str_t bytes, tb_err_t *err) {
    if (importer->fd < 0)
        return fail_order(err);
    return tb_quota_take_bytes(importer->target.quota, importer->target.dir, bytes.len, err) &&
           ((tb_write_all(importer->fd, bytes) && fdatasync(importer->fd) == 0) ||
            fail_write(staged_path(importer, &importer->staged[importer->count - 1]).text, err));
}

/* A damaged log gets the tip of the lines before the damage, which thus stays visible. */
static bool seal(tb_importer_t *importer, tb_buf_t *answer, tb_err_t *err) {
    if (importer->fd < 0)
        return fail_order(err);
    staged_t *file = &importer->staged[importer->count - 1];
    tb_log_status_t status = TB_LOG_DONE;
    if (file->kind == TB_FILE_LOG) {
        if (!importer->log)
            importer->log = tb_logfile_new(staged_path(importer, file).text);
        status = tb_logfile_inspect(importer->log, &file->entry.is_torn, err);
        file->entry.tip = tb_logfile_tip(importer->log);
    }
    if (status == TB_LOG_MORE)
        tb_buf_puts(answer, "more");
    else
        close_file(importer);
    return status != TB_LOG_FAILED;
}

/* Nobody else writes to the history, so the name cannot be taken between the two calls. */
static bool give_name(const tb_importer_t *importer, const staged_t *file, bool *is_taken,
                      tb_err_t *err) {
    const path_t from = staged_path(importer, file);
    const path_t to = path_of(importer->target.dir, file->name, "");
    *is_taken = *is_taken || lstat(to.text, &(struct stat){0}) == 0;
    if (*is_taken)
        unlink(from.text);
    return *is_taken || (errno == ENOENT && rename(from.text, to.text) == 0) ||
           fail_write(to.text, err);
}

/* An erasure also removes the files that an import has staged. */
static bool check_staged(const tb_importer_t *importer, tb_err_t *err) {
    for (size_t i = 0; i < importer->count; i++)
        if (access(staged_path(importer, &importer->staged[i]).text, F_OK) != 0 && errno == ENOENT)
            return tb_fail(err, "%s was erased during the import", importer->staged[i].name);
    return true;
}

static bool sync_directories(const tb_importer_t *importer, tb_err_t *err) {
    char parent[PATH_MAX], synced[PATH_MAX] = "";
    for (size_t i = 0; i < importer->count; i++) {
        const path_t path = staged_path(importer, &importer->staged[i]);
        tb_path_parent(parent, path.text);
        if (strcmp(parent, synced) != 0 && !tb_dir_sync_parent(path.text))
            return fail_write(path.text, err);
        memcpy(synced, parent, sizeof synced);
    }
    return true;
}

static bool commit(tb_importer_t *importer, tb_buf_t *answer, tb_err_t *err) {
    const tb_import_target_t *target = &importer->target;
    if (importer->fd >= 0)
        return fail_order(err);
    if (!check_staged(importer, err))
        return false;
    const path_t answers_path = path_of(target->dir, TB_ANSWERS_FILE, "");
    if (!target->answers && unlink(answers_path.text) != 0 && errno != ENOENT)
        return fail_write(answers_path.text, err);
    bool ok = tb_checkpoints_prepare(target->checkpoints, err);
    tb_checkpoint_entry_t *entries = tb_alloc(TB_IMPORT_BATCH_MAX * sizeof *entries);
    size_t entry_count = 0;
    tb_str_t taken = {0}; /* A conversation, whose other files follow its log. */
    for (const staged_t *file = importer->staged; ok && file < importer->staged + importer->count;
         file++) {
        const tb_str_t conversation = tb_conversation_of_log(file->entry.log);
        bool is_taken = conversation.len > 0 && tb_str_eq(conversation, taken);
        ok = give_name(importer, file, &is_taken, err);
        if (is_taken) {
            taken = conversation;
            tb_buf_printf(answer, "%s\n", file->name);
        } else if (ok && file->kind == TB_FILE_LOG) {
            entries[entry_count++] = file->entry;
        }
    }
    /* Also after a failure, or the logs that have their names would count as planted. */
    if (ok || entry_count > 0) {
        tb_err_t *cause = ok ? err : &(tb_err_t){0};
        ok = sync_directories(importer, cause) &&
             tb_checkpoints_record_entries(target->checkpoints, entries, entry_count, cause) && ok;
    }
    free(entries);
    if (ok)
        importer->count = 0;
    return ok;
}

/* ---- What is merged ---- */

void tb_import_put_origin(tb_buf_t *out, tb_str_t spending, uint64_t id) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_uint(out, "origin", id);
        tb_json_add_cstring(out, "sha256", tb_sha256(spending).hex);
    }
    tb_buf_puts(out, "\n");
}

uint64_t tb_import_origin(tb_str_t text, tb_str_t spending) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read(pool, text, &(tb_err_t){0});
    const uint64_t id = tb_str_is(tb_json_get_string(root, "sha256"), tb_sha256(spending).hex)
                            ? tb_json_get_uint64(root, "origin")
                            : 0;
    tb_pool_free(pool);
    return id;
}

tb_spending_table_t *tb_import_load_spending(tb_str_t body, tb_import_ids_t *ids, tb_err_t *err) {
    if (body.len < sizeof *ids) {
        fail_order(err);
        return NULL;
    }
    memcpy(ids, body.ptr, sizeof *ids);
    tb_spending_table_t *theirs = tb_spending_table_new();
    if (!tb_spending_table_load(theirs, "the archive's " TB_SPENDING_FILE,
                                tb_str_skip(body, sizeof *ids), err)) {
        tb_spending_table_free(theirs);
        return NULL;
    }
    /* In our own archive, they are of turns that we have settled since. */
    if (ids->theirs != ids->ours)
        tb_spending_table_charge_reservations(theirs);
    return theirs;
}

static bool merge_spending(const tb_import_target_t *target, tb_str_t body, tb_buf_t *answer,
                           tb_err_t *err) {
    tb_import_ids_t ids;
    tb_spending_table_t *theirs = tb_import_load_spending(body, &ids, err);
    size_t count = 0;
    const bool ok = theirs && tb_spending_file_import(target->spending, ids.ours, theirs,
                                                      ids.theirs, &count, err);
    tb_buf_add(answer, TB_BYTES_OF(count));
    tb_spending_table_free(theirs);
    return ok;
}

static void merge_budgets(const tb_import_target_t *target, tb_str_t lines) {
    const path_t path = path_of(target->dir, TB_BUDGETS_FILE, "");
    /* A history that has no such file gets the archive's as it is, unless an instance writes it. */
    if (!target->answers && lines.len > 0 && lines.len <= TB_BUDGET_FILE_MAX &&
        access(path.text, F_OK) != 0 && tb_file_replace(path.text, lines))
        return;
    tb_budget_file_import(target->budgets, "the archive's " TB_BUDGETS_FILE, lines);
    tb_budget_file_flush(target->budgets);
    size_t count;
    const tb_spent_t *totals = tb_budget_file_totals(target->budgets, &count);
    for (size_t i = 0; i < count; i++)
        tb_ipc_send(*target->server, &(tb_ipc_msg_t){TB_IPC_SPENT, .body = TB_BYTES_OF(totals[i])});
}

static bool merge_pauses(const tb_import_target_t *target, tb_str_t text, tb_buf_t *answer,
                         tb_err_t *err) {
    tb_buf_t names = {0};
    bool ok = tb_pause_file_parse(text, &names, err);
    for (size_t at = 0; ok && at < names.len; at += TB_CLIENT_NAME_SIZE) {
        const tb_str_t client = tb_str(names.data + at);
        if (tb_pause_file_has(target->pauses, client))
            continue;
        tb_ipc_send(*target->server, &(tb_ipc_msg_t){TB_IPC_PAUSE_IMPORTED, .body = client});
        tb_buf_printf(answer, "%s\n", client.ptr);
        ok = tb_pause_file_set(target->pauses, client, true, err);
    }
    tb_buf_free(&names);
    return ok;
}

bool tb_importer_step(tb_importer_t *importer, tb_import_step_t step, tb_str_t body,
                      tb_buf_t *answer, tb_err_t *err) {
    const tb_import_target_t *target = &importer->target;
    switch (step) {
    case TB_IMPORT_CHECK_ROOM:
        return check_room(importer, body, err);
    case TB_IMPORT_FILE:
        return begin_file(importer, body, err);
    case TB_IMPORT_DATA:
        return add_data(importer, body, err);
    case TB_IMPORT_SEAL:
        return seal(importer, answer, err);
    case TB_IMPORT_COMMIT:
        return commit(importer, answer, err);
    case TB_IMPORT_ANSWERS:
        if (target->answers)
            tb_answers_add_lines(target->answers, body);
        return true;
    case TB_IMPORT_SPENDING:
        return merge_spending(target, body, answer, err);
    case TB_IMPORT_BUDGETS:
        merge_budgets(target, body);
        return true;
    case TB_IMPORT_PAUSES:
        return merge_pauses(target, body, answer, err);
    }
    return fail_order(err);
}
