#include "store/postgres/repair.h"

#include "history/files.h"
#include "store/postgres/checkpoint_list.h"
#include "store/postgres/detached_logs.h"
#include "store/repair.h"

#include <stdio.h>

#define READ_STEP ((off_t)TB_MIB)

typedef struct {
    tb_log_view_t *view;
    tb_buf_t window; /* Lines are mostly read in order, so a MiB is read at a time. */
    off_t window_start;
    tb_pg_upload_t *upload;
    tb_err_t *err;
} copying_t;

bool tb_pg_log_version(tb_pg_t *pg, const char *log, tb_pg_log_version_t *version, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT log_version($1)"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(log));
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    if (!result)
        return false;
    tb_str_copy(version->text, sizeof version->text, tb_pg_str(result, 0, 0));
    PQclear(result);
    return true;
}

static bool move_window(copying_t *copying, off_t offset, size_t len) {
    const off_t left = tb_log_view_size(copying->view) - offset;
    const size_t ahead = (size_t)(left < READ_STEP ? left : READ_STEP);
    copying->window.len = 0;
    copying->window_start = offset;
    return tb_log_view_read(copying->view, offset, len > ahead ? len : ahead, &copying->window,
                            copying->err);
}

static bool read_bytes(void *ctx, off_t offset, size_t len, tb_buf_t *out) {
    copying_t *copying = ctx;
    if ((offset < copying->window_start ||
         (size_t)(offset - copying->window_start) + len > copying->window.len) &&
        !move_window(copying, offset, len))
        return false;
    tb_buf_add(out, (tb_str_t){copying->window.data + (offset - copying->window_start), len});
    return true;
}

static bool write_bytes(void *ctx, tb_str_t bytes) {
    const copying_t *copying = ctx;
    return tb_pg_upload_add(copying->upload, bytes, copying->err);
}

static bool copy_whole(copying_t *copying) {
    for (off_t at = 0; at < tb_log_view_size(copying->view); at += (off_t)copying->window.len)
        if (!move_window(copying, at, 0) || !write_bytes(copying, tb_buf_str(&copying->window)))
            return false;
    return true;
}

static bool upload(tb_pg_t *pg, const char *path, tb_log_view_t *view, const tb_log_check_t *check,
                   tb_repair_part_t part, tb_pg_uploaded_t *uploaded, tb_err_t *err) {
    copying_t copying = {view, .upload = tb_pg_upload_new(pg, path), .err = err};
    const tb_repair_io_t io = {read_bytes, write_bytes, &copying};
    const bool ok = (check ? tb_repair_write(check, part, &io) : copy_whole(&copying)) &&
                    tb_pg_upload_finish(copying.upload, uploaded, err);
    tb_pg_upload_free(copying.upload);
    tb_buf_free(&copying.window);
    return ok;
}

static bool exchange(const tb_pg_command_t *command, const char *log,
                     const tb_pg_log_version_t *version, const tb_pg_uploaded_t *repaired,
                     int64_t damaged, const char *damaged_path, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "SELECT repair_log($1, $2, $3, $4, $5, $6, $7, $8, $9)", TB_PG_LONG_TIME_LIMIT};
    tb_checkpoint_entry_t entry = {.event = TB_ENTRY_REPAIRED, .tip = repaired->tip};
    tb_str_copy(entry.log, sizeof entry.log, tb_str(log));
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(log));
    tb_pg_add_text(&params, tb_conversation_of_log(log));
    tb_pg_add_text(&params, tb_str(version->text));
    tb_pg_add_int(&params, repaired->id);
    tb_pg_add_int(&params, (int64_t)repaired->chain.seq);
    tb_pg_add_text(&params, tb_str(repaired->chain.hash.hex));
    tb_pg_add_int(&params, damaged);
    tb_pg_add_text(&params, tb_str(damaged_path));
    PGresult *result =
        tb_pg_checkpoints_record(command->pg, command->key, &entry, 1, &statement, &params, err);
    const bool ok = result && (tb_pg_bool(result, 0, 0) ||
                               tb_fail(err, "the log has changed meanwhile, so it is not repaired; "
                                            "run this again"));
    PQclear(result);
    return ok;
}

bool tb_pg_repair(const tb_pg_command_t *command, const char *log,
                  const tb_pg_log_version_t *version, tb_log_view_t *view,
                  const tb_log_check_t *check, size_t *set_aside, tb_err_t *err) {
    char path[TB_FILE_PATH_SIZE], damaged_path[sizeof path + sizeof TB_DAMAGED_SUFFIX];
    tb_file_of_log(path, log);
    snprintf(damaged_path, sizeof damaged_path, "%s" TB_DAMAGED_SUFFIX, path);
    tb_pg_uploaded_t repaired, damaged = {0};
    *set_aside = 0;
    const bool ok = (!check || tb_repair_count(check, tb_log_view_place(view), set_aside, err)) &&
                    upload(command->pg, path, view, check, TB_REPAIR_LOG, &repaired, err) &&
                    (*set_aside == 0 || upload(command->pg, damaged_path, view, check,
                                               TB_REPAIR_DAMAGED, &damaged, err)) &&
                    exchange(command, log, version, &repaired, damaged.id, damaged_path, err);
    tb_pg_detached_logs_delete(command->pg, &(tb_err_t){0});
    return ok;
}
