#include "archive/import.h"

#include "store/answer_line.h"

#include <errno.h>
#include <stdio.h>

#define DATA_STEP ((off_t)TB_MIB)
#define MERGED_FILE_MAX (TB_IMPORT_STEP_MAX - TB_MIB)

typedef struct {
    tb_import_t *import;
    const tb_reader_t *archive, *history;
    tb_writer_link_t *writer;
    tb_buf_t spending, spending_origin, budgets, pauses;
    const char *checkpoints; /* The name of the archive's, if it has any. */
    char kept_name[TB_FILE_PATH_SIZE];
} importing_t;

static bool step(const importing_t *importing, tb_import_step_t step, tb_str_t body,
                 tb_err_t *err) {
    return tb_writer_link_step(importing->writer, step, body, err);
}

static bool send_file(const importing_t *importing, const char *name, const char *new_name,
                      tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(importing->archive, name, err);
    bool ok = view && step(importing, TB_IMPORT_FILE, tb_str(new_name), err);
    tb_buf_t piece = {0};
    for (off_t at = 0; ok && at < tb_log_view_size(view); at += DATA_STEP, piece.len = 0) {
        const off_t left = tb_log_view_size(view) - at;
        ok = tb_log_view_read(view, at, (size_t)(left < DATA_STEP ? left : DATA_STEP), &piece,
                              err) &&
             step(importing, TB_IMPORT_DATA, tb_buf_str(&piece), err);
    }
    tb_buf_free(&piece);
    tb_log_view_close(view);
    while (ok && (ok = step(importing, TB_IMPORT_SEAL, TB_STR(""), err)) &&
           tb_writer_link_answer(importing->writer).len > 0)
        continue;
    return ok;
}

/* ---- Before anything is written ---- */

/* A damaged one of these must not stop the import halfway. */
static bool read_merged_files(importing_t *importing, tb_err_t *err) {
    const tb_reader_t *archive = importing->archive;
    tb_spending_table_t *table = tb_reader_spending(archive, err);
    tb_spending_table_free(table);
    tb_buf_add(&importing->spending, TB_BYTES_OF((tb_import_ids_t){0}));
    if (!table ||
        !tb_reader_read_file(archive, TB_SPENDING_FILE, MERGED_FILE_MAX, &importing->spending,
                             err) ||
        !tb_reader_read_file(archive, TB_SPENDING_ORIGIN_FILE, TB_MIB, &importing->spending_origin,
                             err) ||
        !tb_reader_read_file(archive, TB_BUDGETS_FILE, MERGED_FILE_MAX, &importing->budgets, err) ||
        !tb_reader_read_file(archive, TB_PAUSES_FILE, TB_MIB, &importing->pauses, err))
        return false;
    tb_buf_t names = {0};
    const bool ok = importing->pauses.len == 0 ||
                    tb_pause_file_parse(tb_buf_str(&importing->pauses), &names, err);
    tb_buf_free(&names);
    return ok || tb_fail(err, "%s/" TB_PAUSES_FILE ": %s; correct the file, or leave it out",
                         tb_reader_place(archive), err->text);
}

/* The id is a hash of all the checkpoints, so the same archive always gets the same one. */
static bool name_checkpoints(importing_t *importing, const char *name, tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(importing->archive, name, err);
    if (!view)
        return errno == ENOENT;
    tb_hash_t hash = {0};
    tb_line_t line;
    bool ok;
    while ((ok = tb_log_view_next_line(view, &line, err)) && line.raw.len > 0)
        hash = tb_sha256_joined((tb_str_t[]){tb_str(hash.hex), line.raw}, 2);
    if (hash.hex[0]) {
        char *id = importing->import->id;
        tb_str_copy(id, sizeof importing->import->id, tb_str(hash.hex));
        snprintf(importing->kept_name, sizeof importing->kept_name,
                 TB_IMPORTS_DIR "/%s" TB_IMPORT_SUFFIX, id);
        importing->checkpoints = name;
        importing->import->plan.bytes += (uint64_t)tb_log_view_size(view);
    }
    tb_log_view_close(view);
    return ok;
}

static bool prepare(importing_t *importing, bool restores_erased, tb_err_t *err) {
    tb_import_plan_t *plan = &importing->import->plan;
    /* The first step keeps other imports away. */
    tb_import_size_t size = {0};
    if (!read_merged_files(importing, err) ||
        !step(importing, TB_IMPORT_CHECK_ROOM, TB_BYTES_OF(size), err) ||
        !tb_import_plan_make(plan, importing->archive, importing->history, restores_erased, err) ||
        !name_checkpoints(importing, TB_CHECKPOINTS_EXTRACT_FILE, err) ||
        !name_checkpoints(importing, TB_CHECKPOINTS_FILE, err))
        return false;
    size = (tb_import_size_t){plan->bytes, plan->files};
    return plan->files == 0 || step(importing, TB_IMPORT_CHECK_ROOM, TB_BYTES_OF(size), err);
}

/* ---- Conversations ---- */

/* Also for a log that was here already, since an earlier import may have ended before this. */
static bool send_answer_keys(const importing_t *importing, const char *id, tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_log(importing->archive, id, err);
    if (!view)
        return errno == ENOENT;
    tb_buf_t lines = {0};
    bool ok = true;
    for (bool has_more = true; ok && has_more;) {
        tb_line_t line;
        has_more = tb_log_view_next_line(view, &line, err) && line.raw.len > 0;
        if (has_more)
            tb_answer_lines_put(&lines, id, line.text);
        if (lines.len > (has_more ? TB_MIB : 0)) {
            ok = step(importing, TB_IMPORT_ANSWERS, tb_buf_str(&lines), err);
            lines.len = 0;
        }
    }
    tb_buf_free(&lines);
    tb_log_view_close(view);
    return ok;
}

static bool has_line(tb_str_t lines, const char *wanted) {
    for (tb_str_t line; tb_str_next_line(&lines, &line);)
        if (tb_str_is(line, wanted))
            return true;
    return false;
}

static bool commit_batch(const importing_t *importing, tb_planned_t *first, const tb_planned_t *end,
                         tb_err_t *err) {
    if (!step(importing, TB_IMPORT_COMMIT, TB_STR(""), err))
        return false;
    for (tb_planned_t *each = first; each != end; each = each->next) {
        if (each->status == TB_PLAN_NEW &&
            has_line(tb_writer_link_answer(importing->writer), each->files[0]))
            each->status = TB_PLAN_DIFFERENT;
        importing->import->imported += each->status == TB_PLAN_NEW;
    }
    for (const tb_planned_t *each = first; each != end; each = each->next)
        if (each->status <= TB_PLAN_SAME &&
            tb_writer_link_kind(importing->writer) != TB_WRITER_FILES &&
            !send_answer_keys(importing, each->id, err))
            return false;
    return true;
}

static bool send_conversations(const importing_t *importing, tb_err_t *err) {
    tb_planned_t *batch = importing->import->plan.first;
    size_t files = 0;
    for (tb_planned_t *each = batch; each; each = each->next) {
        for (size_t i = 0; i < each->file_count; i++, files++)
            if (!send_file(importing, each->files[i], each->files[i], err))
                return false;
        if (each->next && files + TB_CONVERSATION_FILES_MAX <= TB_IMPORT_BATCH_MAX)
            continue;
        if (!commit_batch(importing, batch, each->next, err))
            return false;
        batch = each->next;
        files = 0;
    }
    return true;
}

/* ---- The rest ---- */

static void skip_file(const importing_t *importing, const char *name, const char *reason) {
    tb_import_t *import = importing->import;
    tb_skipped_file_t *file = TB_NEW(import->plan.pool, tb_skipped_file_t, 1);
    *file = (tb_skipped_file_t){tb_pool_copy(import->plan.pool, tb_str(name)).ptr, reason,
                                import->skipped_files};
    import->skipped_files = file;
}

static bool import_single_file(const importing_t *importing, const char *name, const char *new_name,
                               tb_err_t *err) {
    return send_file(importing, name, new_name, err) &&
           step(importing, TB_IMPORT_COMMIT, TB_STR(""), err);
}

static bool import_other_file(const importing_t *importing, const char *name, tb_file_kind_t kind,
                              tb_err_t *err) {
    tb_plan_status_t status;
    off_t size;
    if (!tb_import_compare(importing->archive, importing->history, name, &status, &size, err))
        return false;
    if (status == TB_PLAN_SAME || size == 0)
        return true;
    const bool is_of_inbox = kind == TB_FILE_INBOX || kind == TB_FILE_INBOX_REMAINS;
    const tb_writer_kind_t writer = tb_writer_link_kind(importing->writer);
    /* A database says itself whether it takes an inbox. */
    const bool is_offered = kind == TB_FILE_INBOX && writer == TB_WRITER_DATABASE;
    if (status != TB_PLAN_NEW && !is_offered)
        skip_file(importing, name, "this history has a file of that name");
    else if (is_of_inbox && importing->import->plan.has_erased)
        skip_file(importing, name, "it may have text of a conversation that was erased");
    else if (kind == TB_FILE_INBOX && writer == TB_WRITER_INSTANCE)
        skip_file(importing, name, "chat messages on their way come only while no instance runs");
    else if (!import_single_file(importing, name, name, err))
        return false;
    else if (is_offered && tb_writer_link_answer(importing->writer).len > 0)
        skip_file(importing, name, "this history has had chat messages already");
    return true;
}

static bool import_other_files(const importing_t *importing, tb_err_t *err) {
    tb_log_listing_t *listing = tb_reader_list(importing->archive);
    char name[PATH_MAX], log[TB_LOG_NAME_SIZE];
    bool ok = true, has_inbox = false;
    while (ok && tb_log_listing_next_file(listing, name, err) == TB_LISTED_LOG) {
        const tb_file_kind_t kind = tb_file_kind(tb_str(name), log);
        has_inbox |= kind == TB_FILE_INBOX;
        if (kind == TB_FILE_INBOX_REMAINS || kind == TB_FILE_IMPORTED_CHECKPOINTS)
            ok = import_other_file(importing, name, kind, err);
        else if (kind == TB_FILE_CHECKPOINT_REMAINS)
            skip_file(importing, name, "it has only what a crash tore of a checkpoint");
    }
    tb_log_listing_close(listing);
    /* Last, since a replica begins to deliver its messages at once. */
    return ok && (!has_inbox || import_other_file(importing, TB_INBOX_FILE, TB_FILE_INBOX, err));
}

static bool keep_checkpoints(const importing_t *importing, tb_err_t *err) {
    if (!importing->checkpoints)
        return true;
    tb_log_view_t *kept = tb_reader_open_file(importing->history, importing->kept_name, err);
    tb_log_view_close(kept);
    return kept || import_single_file(importing, importing->checkpoints, importing->kept_name, err);
}

static bool merge_spending(importing_t *importing, tb_err_t *err) {
    const tb_import_plan_t *plan = &importing->import->plan;
    tb_import_ids_t ids;
    if (importing->spending.len == sizeof ids)
        return true;
    ids = (tb_import_ids_t){
        tb_history_id(importing->history),
        tb_import_origin(tb_buf_str(&importing->spending_origin),
                         tb_str_skip(tb_buf_str(&importing->spending), sizeof ids))};
    if (ids.theirs == 0)
        ids.theirs = tb_history_id(importing->archive);
    if (ids.theirs == 0)
        ids.theirs = plan->is_own ? ids.ours : tb_history_id_of(&plan->oldest_line);
    memcpy(importing->spending.data, &ids, sizeof ids);
    if (!step(importing, TB_IMPORT_SPENDING, tb_buf_str(&importing->spending), err))
        return false;
    const tb_str_t answer = tb_writer_link_answer(importing->writer);
    if (answer.len == sizeof importing->import->spending_sums)
        memcpy(&importing->import->spending_sums, answer.ptr, answer.len);
    return true;
}

static bool merge_pauses(const importing_t *importing, tb_err_t *err) {
    if (importing->pauses.len == 0)
        return true;
    if (!step(importing, TB_IMPORT_PAUSES, tb_buf_str(&importing->pauses), err))
        return false;
    tb_buf_add(&importing->import->paused, tb_writer_link_answer(importing->writer));
    return true;
}

bool tb_import_run(tb_import_t *import, const tb_reader_t *archive, const tb_reader_t *history,
                   tb_writer_link_t *writer, bool restores_erased, tb_err_t *err) {
    importing_t importing = {import, archive, history, .writer = writer};
    const bool ok = prepare(&importing, restores_erased, err) &&
                    keep_checkpoints(&importing, err) && merge_pauses(&importing, err) &&
                    send_conversations(&importing, err) && merge_spending(&importing, err) &&
                    step(&importing, TB_IMPORT_BUDGETS, tb_buf_str(&importing.budgets), err) &&
                    import_other_files(&importing, err);
    tb_buf_free(&importing.spending);
    tb_buf_free(&importing.spending_origin);
    tb_buf_free(&importing.budgets);
    tb_buf_free(&importing.pauses);
    return ok;
}

void tb_import_free(tb_import_t *import) {
    tb_import_plan_free(&import->plan);
    tb_buf_free(&import->paused);
}
