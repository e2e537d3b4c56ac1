#include "store/spending_file.h"

#include "core/file.h"
#include "core/log.h"
#include "store/sync_pool.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* The file is compacted once more than this, and more than its compacted size, has been appended.
 */
#define APPENDED_MIN TB_MIB

struct tb_spending_file {
    char path[PATH_MAX];
    tb_ipc_t *const *server;
    tb_spending_table_t *table; /* NULL until the file has been read. */
    bool can_append; /* False until the file has been rewritten, and after a failed write. */
    size_t compacted_size, appended_size;

    uint64_t passed_over; /* The first change that came while the file could not be read, or 0. */
    uint64_t syncing_number; /* The last change that the sync under way stands for. */

    /* Since the last write. */
    uint64_t last_number; /* 0 if nothing has been put. */
    tb_buf_t unwritten;
    bool must_sync;
    tb_err_t failure;
};

tb_spending_file_t *tb_spending_file_new(const char *dir, tb_ipc_t *const *server) {
    tb_spending_file_t *file = tb_alloc(sizeof *file);
    snprintf(file->path, sizeof file->path, "%s/" TB_SPENDING_FILE, dir);
    file->server = server;
    return file;
}

void tb_spending_file_free(tb_spending_file_t *file) {
    tb_spending_table_free(file->table);
    tb_buf_free(&file->unwritten);
    free(file);
}

static bool load(tb_spending_file_t *file, tb_err_t *err) {
    if (file->table)
        return true;
    tb_spending_table_t *table = tb_spending_table_new();
    tb_buf_t lines = {0};
    if ((tb_file_read(file->path, SIZE_MAX, &lines, err) || errno == ENOENT) &&
        tb_spending_table_load(table, file->path, tb_buf_str(&lines), err))
        file->table = table;
    else
        tb_spending_table_free(table);
    tb_buf_free(&lines);
    return file->table != NULL;
}

/* After a failed sync the kernel may have dropped the pages, so only a new file will do. That also
 * syncs whatever a killed worker had written. */
static bool compact(tb_spending_file_t *file, tb_err_t *err) {
    tb_buf_t lines = {0};
    tb_spending_table_merge_old_days(file->table, TB_SPENDING_SUMS_MAX);
    tb_spending_table_put(&lines, file->table);
    file->can_append = tb_file_replace(file->path, tb_buf_str(&lines)) ||
                       tb_fail_errno(err, "cannot write %s", file->path);
    file->compacted_size = lines.len;
    file->appended_size = 0;
    tb_buf_free(&lines);
    return file->can_append;
}

static void reply(const tb_spending_file_t *file, tb_ipc_type_t type, uint64_t id, tb_str_t body) {
    tb_ipc_send(*file->server, &(tb_ipc_msg_t){type, .id = id, .body = body});
}

static tb_day_total_t total_of(const tb_spending_row_t *row) {
    tb_day_total_t total = {
        .day = row->day, .tokens = tb_spending_tokens(&row->spending), .cost = row->spending.cost};
    tb_str_copy(total.client, sizeof total.client, tb_str(row->client));
    return total;
}

static void send_latest_days(const tb_spending_file_t *file) {
    size_t count, days = 0;
    tb_spending_row_t *rows = tb_spending_table_rows(file->table, &count);
    for (size_t i = count; i-- > 0;) {
        days += i + 1 == count || rows[i].day != rows[i + 1].day;
        if (days > TB_BUDGET_DAYS)
            break;
        const tb_day_total_t total = total_of(&rows[i]);
        reply(file, TB_IPC_SPENDING_TOTAL, 0, TB_BYTES_OF(total));
    }
    free(rows);
}

void tb_spending_file_send_totals(tb_spending_file_t *file) {
    tb_err_t err;
    file->passed_over = 0;
    if (!load(file, &err)) {
        reply(file, TB_IPC_SPENDING_FAILED, 0, tb_str(err.text));
        return;
    }
    const size_t charged = tb_spending_table_charge_reservations(file->table);
    if (charged > 0) {
        tb_log(TB_INFO, "%zu reservations were left open by a crash, and are charged", charged);
        compact(file, &err); /* Should that fail, the next change has the same effect. */
    }
    send_latest_days(file);
    reply(file, TB_IPC_SPENDING_DONE, 0, TB_STR(""));
}

void tb_spending_file_put(tb_spending_file_t *file, const tb_spending_change_t *change) {
    file->last_number = change->number;
    /* A change that was passed over must not be overtaken, or it would count as a repeat. */
    if (file->passed_over == 0 || change->number <= file->passed_over)
        file->passed_over = load(file, &file->failure) ? 0 : change->number;
    if (file->passed_over > 0)
        return;
    file->must_sync |= change->is_reservation || change->settles > 0;
    if (tb_spending_change_valid(change) && tb_spending_table_apply(file->table, change))
        tb_spending_change_put(&file->unwritten, change);
}

typedef struct {
    const tb_spending_file_t *file;
    size_t count;
} increases_t;

static void on_imported(void *ctx, const tb_spending_row_t *row) {
    increases_t *increases = ctx;
    increases->count++;
    const tb_day_total_t total = total_of(row);
    if (row->day > tb_clock_utc() / TB_DAY - TB_BUDGET_DAYS)
        reply(increases->file, TB_IPC_SPENDING_IMPORTED, 0, TB_BYTES_OF(total));
}

/* If the write fails, the sums stay in memory, and the next write stores them. */
bool tb_spending_file_import(tb_spending_file_t *file, uint64_t our_id,
                             const tb_spending_table_t *theirs, uint64_t their_id, size_t *count,
                             tb_err_t *err) {
    tb_spending_file_flush(file);
    if (!load(file, err))
        return false;
    increases_t increases = {file, 0};
    tb_spending_table_merge(file->table, our_id, theirs, their_id, on_imported, &increases);
    *count = increases.count;
    return compact(file, err);
}

static int append_changes(tb_spending_file_t *file) {
    file->appended_size += file->unwritten.len;
    const bool is_due =
        file->appended_size > APPENDED_MIN && file->appended_size > file->compacted_size;
    return file->can_append && !is_due && file->passed_over == 0
               ? tb_file_append(file->path, tb_buf_str(&file->unwritten))
               : -1;
}

int tb_spending_file_write(tb_spending_file_t *file) {
    if (file->last_number == 0)
        return -1;
    const int fd = append_changes(file);
    const bool awaits_sync = fd >= 0 && file->must_sync;
    if (awaits_sync)
        file->syncing_number = file->last_number;
    else if (fd >= 0 || (file->passed_over == 0 && compact(file, &file->failure)))
        reply(file, TB_IPC_SPENDING_DONE, file->last_number, TB_STR(""));
    else
        reply(file, TB_IPC_SPENDING_FAILED, file->last_number, tb_str(file->failure.text));
    tb_buf_consume(&file->unwritten, file->unwritten.len);
    file->last_number = 0;
    file->must_sync = false;
    if (awaits_sync)
        return fd;
    tb_close(fd);
    return -1;
}

void tb_spending_file_end_sync(tb_spending_file_t *file, bool has_succeeded) {
    if (has_succeeded) {
        reply(file, TB_IPC_SPENDING_DONE, file->syncing_number, TB_STR(""));
        return;
    }
    /* The new file has what was put during the sync too, so one reply stands for both. */
    file->can_append = false;
    if (file->last_number < file->syncing_number)
        file->last_number = file->syncing_number;
    tb_spending_file_write(file);
}

void tb_spending_file_flush(tb_spending_file_t *file) {
    tb_sync_pool_wait();
    const int fd = tb_spending_file_write(file);
    if (fd >= 0)
        tb_spending_file_end_sync(file, fdatasync(fd) == 0);
    tb_close(fd);
}
