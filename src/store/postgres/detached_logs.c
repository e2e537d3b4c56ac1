#include "store/postgres/detached_logs.h"

#include "history/files.h"
#include "history/line_reader.h"
#include "store/logfile.h"

#include <errno.h>
#include <stdlib.h>

#define BATCH_SIZE TB_MIB
#define ROW_COST 32 /* So that a batch of blank lines is not a million rows. */

/* The rows of one statement. */
typedef struct {
    off_t start, end;
    int64_t first_number, last_number;
} batch_t;

struct tb_pg_upload {
    tb_pg_t *pg;
    char path[TB_FILE_PATH_SIZE], conversation[TB_CONVERSATION_SIZE];
    bool is_log; /* Its rows are then its lines, and otherwise any pieces. */
    int64_t id;
    tb_buf_t open_line;
    tb_pg_array_t rows; /* Not sent yet. */
    size_t rows_size;
    batch_t *batches;
    size_t batch_count, batch_capacity;
};

tb_pg_upload_t *tb_pg_upload_new(tb_pg_t *pg, const char *path) {
    char log[TB_LOG_NAME_SIZE];
    tb_pg_upload_t *upload = tb_alloc(sizeof *upload);
    *upload = (tb_pg_upload_t){pg, .is_log = tb_file_kind(tb_str(path), log) == TB_FILE_LOG,
                               .rows.type = TB_PG_BYTES};
    tb_str_copy(upload->path, sizeof upload->path, tb_str(path));
    tb_str_copy(upload->conversation, sizeof upload->conversation, tb_conversation_of_log(log));
    return upload;
}

void tb_pg_upload_free(tb_pg_upload_t *upload) {
    if (!upload)
        return;
    tb_buf_free(&upload->open_line);
    tb_pg_array_free(&upload->rows);
    free(upload->batches);
    free(upload);
}

/* ---- Writing ---- */

static bool fail_as_erased(const tb_pg_upload_t *upload, tb_err_t *err) {
    return tb_fail(err, "%s was erased during the import or repair", upload->path);
}

static void note_batch(tb_pg_upload_t *upload) {
    const size_t count = upload->batch_count++;
    const batch_t last = count > 0 ? upload->batches[count - 1] : (batch_t){0};
    upload->batches = tb_grow(upload->batches, count, &upload->batch_capacity, sizeof last);
    upload->batches[count] =
        (batch_t){last.end, last.end + (off_t)upload->rows_size, last.last_number + 1,
                  last.last_number + (int64_t)upload->rows.count};
}

static bool send_rows(tb_pg_upload_t *upload, tb_err_t *err) {
    static const tb_pg_statement_t add = {"SELECT add_detached_lines($1, $2, $3)",
                                          TB_PG_LONG_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, upload->id);
    tb_pg_add_text(&params, tb_str(upload->conversation));
    tb_pg_add_array(&params, &upload->rows);
    PGresult *result = tb_pg_run(upload->pg, &add, &params, err);
    if (!result)
        return false;
    upload->id = tb_pg_int(result, 0, 0);
    PQclear(result);
    note_batch(upload);
    tb_pg_array_free(&upload->rows);
    upload->rows_size = 0;
    return upload->id != 0 || fail_as_erased(upload, err);
}

static bool end_row(tb_pg_upload_t *upload, tb_err_t *err) {
    tb_pg_array_add_bytes(&upload->rows, tb_buf_str(&upload->open_line));
    upload->rows_size += upload->open_line.len;
    if (upload->open_line.len > BATCH_SIZE)
        tb_buf_free(&upload->open_line);
    upload->open_line.len = 0;
    return upload->rows_size + upload->rows.count * ROW_COST < BATCH_SIZE || send_rows(upload, err);
}

bool tb_pg_upload_add(tb_pg_upload_t *upload, tb_str_t bytes, tb_err_t *err) {
    while (bytes.len > 0) {
        const char *newline = upload->is_log ? memchr(bytes.ptr, '\n', bytes.len) : NULL;
        const tb_str_t part = {bytes.ptr, newline ? (size_t)(newline + 1 - bytes.ptr) : bytes.len};
        bytes = tb_str_skip(bytes, part.len);
        if (upload->open_line.len + part.len > TB_LINE_MAX + TB_LINE_MARGIN)
            return tb_fail(err, "%s has a line that is longer than the limit of %zu MiB; remove it",
                           upload->path, TB_LINE_MAX / TB_MIB);
        tb_buf_add(&upload->open_line, part);
        if ((newline || !upload->is_log) && !end_row(upload, err))
            return false;
    }
    return true;
}

/* ---- Reading it back, for its tip ---- */

static bool read_batch(void *ctx, off_t offset, tb_buf_t *out, tb_err_t *err) {
    static const tb_pg_statement_t read = {
        "SELECT bytes FROM lines WHERE log = $1 AND number BETWEEN $2 AND $3 AND start >= $4 "
        "ORDER BY number",
        TB_PG_LONG_TIME_LIMIT};
    const tb_pg_upload_t *upload = ctx;
    const batch_t *batch = upload->batches, *end = batch + upload->batch_count;
    while (batch < end && batch->end <= offset)
        batch++;
    if (batch == end)
        return true;
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, upload->id);
    tb_pg_add_int(&params, batch->first_number);
    tb_pg_add_int(&params, batch->last_number);
    tb_pg_add_int(&params, offset);
    PGresult *result = tb_pg_run(upload->pg, &read, &params, err);
    const size_t wanted_len = out->len + (size_t)(batch->end - offset);
    for (int row = 0; row < PQntuples(result); row++)
        tb_buf_add(out, tb_pg_str(result, row, 0));
    const bool ok = result && (out->len == wanted_len || fail_as_erased(upload, err));
    PQclear(result);
    errno = EIO;
    return ok;
}

static bool inspect(tb_pg_upload_t *upload, tb_pg_uploaded_t *uploaded, tb_err_t *err) {
    tb_logfile_t *log = tb_logfile_new(upload->path);
    tb_logfile_set_source(log, read_batch, upload);
    const tb_log_status_t status = tb_logfile_inspect_whole(log, &uploaded->is_torn, err);
    uploaded->chain = tb_logfile_chain(log);
    uploaded->tip = tb_logfile_tip(log);
    tb_logfile_free(log);
    return status != TB_LOG_FAILED;
}

bool tb_pg_upload_finish(tb_pg_upload_t *upload, tb_pg_uploaded_t *uploaded, tb_err_t *err) {
    if ((upload->open_line.len > 0 && !end_row(upload, err)) ||
        ((upload->rows.count > 0 || upload->id == 0) && !send_rows(upload, err)))
        return false;
    *uploaded = (tb_pg_uploaded_t){.id = upload->id};
    return !upload->is_log || inspect(upload, uploaded, err);
}

/* ---- Deleting ---- */

static bool delete_step(tb_pg_t *pg, bool waits, bool *has_more, tb_err_t *err) {
    static const tb_pg_statement_t statement = {"SELECT delete_detached_lines($1)",
                                                TB_PG_LONG_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_add_bool(&params, waits);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    const bool ok = result != NULL;
    *has_more = ok && tb_pg_bool(result, 0, 0);
    PQclear(result);
    return ok;
}

bool tb_pg_detached_logs_delete(tb_pg_t *pg, tb_err_t *err) {
    static const tb_pg_statement_t disown = {
        .sql = "UPDATE detached_logs SET owner = NULL WHERE owner = this_session()"};
    bool ok = tb_pg_do(pg, &disown, NULL, err);
    for (bool has_more = ok; has_more;)
        ok = delete_step(pg, true, &has_more, err);
    return ok;
}

bool tb_pg_detached_logs_delete_some(tb_pg_t *pg) {
    bool has_more;
    delete_step(pg, false, &has_more, &(tb_err_t){0});
    return has_more;
}
