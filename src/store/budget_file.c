#include "store/budget_file.h"

#include "core/file.h"
#include "history/files.h"
#include "store/sync_pool.h"
#include "json/json.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define TOTALS_MAX ((size_t)8 * TB_MODELS_MAX)
#define APPENDED_MAX TB_MIB /* Past this, the file is rewritten. */

/* Totals are appended, and the last one for a model and a day counts. */
struct tb_budget_file {
    char path[PATH_MAX];
    tb_spent_t *totals;
    size_t count, capacity;
    tb_buf_t unwritten;
    bool must_sync;
    bool can_append; /* False until the file has been rewritten, and after a failed write. */
    size_t appended;
};

static bool keep_at(tb_spent_t *place, const tb_spent_t *spent) {
    *place = *spent;
    return true;
}

/* Keeps `spent`, or returns false to ignore it. The totals of earlier days are kept, since
 * the clock may have been wrong. The oldest is replaced only when the model has too many, or the
 * table is full. */
static bool take(tb_budget_file_t *file, const tb_spent_t *spent) {
    tb_spent_t *oldest = NULL, *models_oldest = NULL;
    size_t models_days = 0;
    for (size_t i = 0; i < file->count; i++) {
        tb_spent_t *total = &file->totals[i];
        if (strcmp(total->model, spent->model) == 0) {
            if (total->day == spent->day)
                return total->tokens < spent->tokens && keep_at(total, spent);
            if (models_days++ == 0 || total->day < models_oldest->day)
                models_oldest = total;
        }
        if (total->day < (oldest ? oldest : spent)->day)
            oldest = total;
    }
    if (models_days == TB_MODEL_DAYS)
        return keep_at(models_oldest, spent);
    if (file->count == TOTALS_MAX)
        return oldest && keep_at(oldest, spent);
    file->totals = tb_grow(file->totals, file->count, &file->capacity, sizeof *spent);
    return keep_at(&file->totals[file->count++], spent);
}

static bool take_line(tb_budget_file_t *file, tb_str_t line) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1, &(tb_err_t){0});
    tb_spent_t spent = {.tokens = tb_json_get_uint64(root, "tokens")};
    struct tm date = {0};
    const bool ok =
        tb_str_copy(spent.model, TB_NAME_SIZE, tb_json_get_string(root, "model")) &&
        strptime(tb_pool_copy(pool, tb_json_get_string(root, "day")).ptr, "%Y-%m-%d", &date);
    tb_pool_free(pool);
    spent.day = timegm(&date) / TB_DAY_SECONDS;
    if (ok)
        take(file, &spent);
    return ok;
}

static void take_lines(tb_budget_file_t *file, const char *name, tb_str_t lines) {
    tb_str_t rest = tb_str_skip_bom(lines), line;
    for (size_t number = 1; tb_str_next_line(&rest, &line); number++)
        if (tb_str_trim(line).len > 0 && !take_line(file, line))
            tb_log(TB_WARN, "%s:%zu: not a model's total, so it is left out", name, number);
}

tb_budget_file_t *tb_budget_file_open(const char *dir) {
    tb_budget_file_t *file = tb_alloc(sizeof *file);
    snprintf(file->path, sizeof file->path, "%s/" TB_BUDGETS_FILE, dir);
    tb_buf_t bytes = {0};
    tb_err_t err;
    if (!tb_file_read(file->path, TB_BUDGET_FILE_MAX, &bytes, &err) && errno != ENOENT)
        tb_log(TB_ERROR, "%s; today's budgets may start again from 0", err.text);
    take_lines(file, file->path, tb_buf_str(&bytes));
    tb_buf_free(&bytes);
    return file;
}

void tb_budget_file_close(tb_budget_file_t *file) {
    tb_buf_free(&file->unwritten);
    free(file->totals);
    free(file);
}

const tb_spent_t *tb_budget_file_totals(const tb_budget_file_t *file, size_t *count) {
    *count = file->count;
    return file->totals;
}

void tb_spent_put_line(tb_buf_t *out, const tb_spent_t *spent) {
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "day", tb_date_of_day(spent->day).text);
        tb_json_add_cstring(out, "model", spent->model);
        tb_json_add_uint(out, "tokens", spent->tokens);
    }
    tb_buf_puts(out, "\n");
}

void tb_budget_file_put(tb_budget_file_t *file, const tb_spent_t *spent) {
    if (spent->day < 0 || spent->day > TB_LAST_DAY || !take(file, spent))
        return;
    tb_spent_put_line(&file->unwritten, spent);
    file->must_sync |= spent->has_budget;
}

static bool can_be_stored(const tb_spent_t *spent) {
    return tb_is_name(spent->model) && spent->day >= 0 && spent->day <= TB_LAST_DAY;
}

bool tb_spent_decode(tb_str_t body, tb_spent_t *spent) {
    memcpy(spent, body.ptr, sizeof *spent);
    spent->model[TB_NAME_SIZE - 1] = '\0';
    spent->has_budget = body.ptr[offsetof(tb_spent_t, has_budget)] != 0;
    return can_be_stored(spent);
}

tb_spent_t *tb_budget_file_parse(const char *name, tb_str_t lines, size_t *count) {
    tb_budget_file_t file = {0};
    take_lines(&file, name, lines);
    *count = 0;
    for (size_t i = 0; i < file.count; i++)
        if (can_be_stored(&file.totals[i]))
            file.totals[(*count)++] = file.totals[i];
    return file.totals;
}

void tb_budget_file_import(tb_budget_file_t *file, const char *name, tb_str_t lines) {
    size_t count;
    tb_spent_t *totals = tb_budget_file_parse(name, lines, &count);
    for (size_t i = 0; i < count; i++) {
        totals[i].has_budget = true; /* So that it is synced. */
        tb_budget_file_put(file, &totals[i]);
    }
    free(totals);
}

static void rewrite(tb_budget_file_t *file) {
    file->unwritten.len = file->appended = 0;
    for (size_t i = 0; i < file->count; i++)
        tb_spent_put_line(&file->unwritten, &file->totals[i]);
    file->can_append = tb_file_replace(file->path, tb_buf_str(&file->unwritten));
    if (!file->can_append)
        tb_log(TB_WARN, "cannot write %s: %s; until it can be, a restart forgets the latest tokens",
               file->path, strerror(errno));
    file->unwritten.len = 0;
    file->must_sync = false;
}

int tb_budget_file_write(tb_budget_file_t *file) {
    if (file->unwritten.len == 0)
        return -1;
    file->appended += file->unwritten.len;
    const int fd = file->can_append && file->appended <= APPENDED_MAX
                       ? tb_file_append(file->path, tb_buf_str(&file->unwritten))
                       : -1;
    if (fd < 0)
        rewrite(file);
    const bool must_sync = file->must_sync;
    file->unwritten.len = 0;
    file->must_sync = false;
    if (must_sync)
        return fd;
    tb_close(fd);
    return -1;
}

void tb_budget_file_end_sync(tb_budget_file_t *file, bool has_succeeded) {
    if (!has_succeeded)
        rewrite(file);
}

void tb_budget_file_flush(tb_budget_file_t *file) {
    tb_sync_pool_wait();
    const int fd = tb_budget_file_write(file);
    if (fd >= 0)
        tb_budget_file_end_sync(file, fdatasync(fd) == 0);
    tb_close(fd);
}
