#include "store/postgres/importer.h"

#include "history/files.h"
#include "store/answer_line.h"
#include "store/postgres/checkpoint_list.h"
#include "store/postgres/detached_logs.h"
#include "store/postgres/state_files.h"

#include <inttypes.h>
#include <stdlib.h>

typedef struct {
    char path[TB_FILE_PATH_SIZE], log[TB_LOG_NAME_SIZE];
    tb_file_kind_t kind;
    tb_pg_uploaded_t uploaded;
} staged_t;

struct tb_pg_importer {
    const tb_pg_command_t *command;
    bool has_begun;
    int64_t first_checkpoint; /* The newest one when the import began. */
    staged_t staged[TB_IMPORT_BATCH_MAX];
    size_t count;
    tb_pg_upload_t *upload; /* Of the last staged file, unless that is the inbox. */
    tb_buf_t inbox;
};

tb_pg_importer_t *tb_pg_importer_new(const tb_pg_command_t *command) {
    tb_pg_importer_t *importer = tb_alloc(sizeof *importer);
    importer->command = command;
    return importer;
}

void tb_pg_importer_free(tb_pg_importer_t *importer) {
    if (importer->has_begun && tb_pg_is_connected(importer->command->pg))
        tb_pg_detached_logs_delete(importer->command->pg, &(tb_err_t){0});
    tb_pg_upload_free(importer->upload);
    tb_buf_free(&importer->inbox);
    free(importer);
}

static bool begin(tb_pg_importer_t *importer, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT begin_import()"};
    PGresult *result = tb_pg_run(importer->command->pg, &statement, NULL, err);
    if (!result)
        return false;
    importer->has_begun = !PQgetisnull(result, 0, 0);
    importer->first_checkpoint = tb_pg_int(result, 0, 0);
    PQclear(result);
    return importer->has_begun
               ? tb_pg_detached_logs_delete(importer->command->pg, err)
               : tb_fail(err, "another import is under way; wait until it has ended");
}

static bool check_room(const tb_pg_command_t *command, tb_str_t body, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT history_cost()"};
    const uint32_t max_mib = command->conf->history.max_mib;
    tb_import_size_t size;
    memcpy(&size, body.ptr, sizeof size);
    if (max_mib == 0 || size.files == 0)
        return true;
    PGresult *result = tb_pg_run(command->pg, &statement, NULL, err);
    if (!result)
        return false;
    const uint64_t cost =
        (uint64_t)tb_pg_int(result, 0, 0) + size.bytes + size.files * TB_QUOTA_FILE_COST;
    PQclear(result);
    return cost <= (uint64_t)max_mib * TB_MIB ||
           tb_fail(err,
                   "with the archive, the history would pass history.max_mib (%" PRIu32
                   " MiB); raise that limit, or erase conversations",
                   max_mib);
}

/* ---- Files ---- */

static void begin_file(tb_pg_importer_t *importer, tb_str_t path) {
    staged_t *file = &importer->staged[importer->count++];
    file->kind = tb_file_kind(path, file->log);
    tb_str_copy(file->path, sizeof file->path, path);
    if (file->kind != TB_FILE_INBOX)
        importer->upload = tb_pg_upload_new(importer->command->pg, file->path);
}

static bool add_data(tb_pg_importer_t *importer, tb_str_t bytes, tb_err_t *err) {
    if (importer->upload)
        return tb_pg_upload_add(importer->upload, bytes, err);
    tb_buf_add(&importer->inbox, bytes);
    return importer->inbox.len <= TB_PG_STATE_FILE_MAX ||
           tb_fail(err,
                   "the archive's " TB_INBOX_FILE " is larger than the limit of %zu MiB; let "
                   "the agent answer its messages first",
                   TB_PG_STATE_FILE_MAX / TB_MIB);
}

static bool seal(tb_pg_importer_t *importer, tb_err_t *err) {
    staged_t *file = &importer->staged[importer->count - 1];
    const bool ok =
        !importer->upload || tb_pg_upload_finish(importer->upload, &file->uploaded, err);
    tb_pg_upload_free(importer->upload);
    importer->upload = NULL;
    return ok;
}

static PGresult *attach_staged(const tb_pg_importer_t *importer, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "SELECT * FROM import_logs($1, $2, $3, $4, $5, $6, $7)", TB_PG_LONG_TIME_LIMIT};
    enum { IDS, NAMES, CONVERSATIONS, SEQS, HASHES, ARRAY_COUNT };
    tb_pg_array_t arrays[ARRAY_COUNT] = {{.type = TB_PG_INT},
                                         {.type = TB_PG_TEXT},
                                         {.type = TB_PG_TEXT},
                                         {.type = TB_PG_INT},
                                         {.type = TB_PG_TEXT}};
    tb_checkpoint_entry_t *entries = tb_alloc(importer->count * sizeof *entries);
    size_t entry_count = 0;
    for (const staged_t *file = importer->staged; file < importer->staged + importer->count;
         file++) {
        const tb_pg_uploaded_t *uploaded = &file->uploaded;
        tb_pg_array_add_int(&arrays[IDS], uploaded->id);
        tb_pg_array_add_text(&arrays[NAMES],
                             tb_str(file->kind == TB_FILE_LOG ? file->log : file->path));
        tb_pg_array_add_text(&arrays[CONVERSATIONS], tb_conversation_of_log(file->log));
        tb_pg_array_add_int(&arrays[SEQS], (int64_t)uploaded->chain.seq);
        tb_pg_array_add_text(&arrays[HASHES], tb_str(uploaded->chain.hash.hex));
        if (file->kind != TB_FILE_LOG)
            continue;
        entries[entry_count] = (tb_checkpoint_entry_t){
            .event = TB_ENTRY_IMPORTED, .tip = uploaded->tip, .is_torn = uploaded->is_torn};
        memcpy(entries[entry_count++].log, file->log, sizeof file->log);
    }
    tb_pg_params_t params = {0};
    for (size_t i = 0; i < ARRAY_COUNT; i++)
        tb_pg_add_array(&params, &arrays[i]);
    tb_pg_add_int(&params, importer->first_checkpoint);
    PGresult *result = tb_pg_checkpoints_record(importer->command->pg, importer->command->key,
                                                entries, entry_count, &statement, &params, err);
    for (size_t i = 0; i < ARRAY_COUNT; i++)
        tb_pg_array_free(&arrays[i]);
    free(entries);
    return result;
}

/* `taken` is a conversation's id, or the path of a file that belongs to none. */
static void drop_staged(tb_pg_importer_t *importer, tb_str_t taken, tb_buf_t *answer) {
    size_t kept = 0;
    for (size_t i = 0; i < importer->count; i++) {
        const staged_t *file = &importer->staged[i];
        if (tb_str_eq(file->log[0] ? tb_conversation_of_log(file->log) : tb_str(file->path), taken))
            tb_buf_printf(answer, "%s\n", file->path);
        else
            importer->staged[kept++] = *file;
    }
    importer->count = kept;
}

static bool commit_inbox(tb_pg_importer_t *importer, tb_buf_t *answer, tb_err_t *err) {
    bool is_taken = false;
    const bool ok = tb_pg_state_import_inbox(importer->command->pg, tb_buf_str(&importer->inbox),
                                             &is_taken, err);
    if (is_taken)
        tb_buf_puts(answer, TB_INBOX_FILE "\n");
    tb_buf_free(&importer->inbox);
    importer->count = 0;
    return ok;
}

static bool commit(tb_pg_importer_t *importer, tb_buf_t *answer, tb_err_t *err) {
    if (importer->count > 0 && importer->staged[0].kind == TB_FILE_INBOX)
        return commit_inbox(importer, answer, err);
    bool ok = true;
    while (ok && importer->count > 0) {
        PGresult *result = attach_staged(importer, err);
        if (!result)
            return false;
        const tb_str_t outcome = tb_pg_str(result, 0, 0), detail = tb_pg_str(result, 0, 1);
        if (tb_str_is(outcome, "done"))
            importer->count = 0;
        else if (tb_str_is(outcome, "taken"))
            drop_staged(importer, detail, answer);
        else if (detail.len > 0)
            ok = tb_fail(err, "conversation \"%s\" was erased during the import", detail.ptr);
        else
            ok = tb_fail(err, "the connection to the database was lost during the import");
        PQclear(result);
    }
    return ok;
}

static bool add_answers(tb_pg_t *pg, tb_str_t lines, tb_err_t *err) {
    static const tb_pg_statement_t statement = {"SELECT import_answers($1, $2)",
                                                TB_PG_LONG_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_answer_line_conversation(lines));
    tb_pg_add_text(&params, lines);
    return tb_pg_do(pg, &statement, &params, err);
}

bool tb_pg_importer_step(tb_pg_importer_t *importer, tb_import_step_t step, tb_str_t body,
                         tb_buf_t *answer, tb_err_t *err) {
    tb_pg_t *pg = importer->command->pg;
    if (!importer->has_begun && !begin(importer, err))
        return false;
    switch (step) {
    case TB_IMPORT_CHECK_ROOM:
        return check_room(importer->command, body, err);
    case TB_IMPORT_FILE:
        begin_file(importer, body);
        break;
    case TB_IMPORT_DATA:
        return add_data(importer, body, err);
    case TB_IMPORT_SEAL:
        return seal(importer, err);
    case TB_IMPORT_COMMIT:
        return commit(importer, answer, err);
    case TB_IMPORT_ANSWERS:
        return add_answers(pg, body, err);
    case TB_IMPORT_SPENDING:
        return tb_pg_state_import_spending(pg, body, answer, err);
    case TB_IMPORT_BUDGETS:
        return tb_pg_state_import_budgets(pg, body, err);
    case TB_IMPORT_PAUSES:
        return tb_pg_state_import_pauses(pg, body, answer, err);
    }
    return true;
}
