#include "store/budget_file.h"

#include "core/file.h"
#include "json/json.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define TOTALS_MAX ((size_t)8 * TB_MODELS_MAX)
#define APPENDED_MAX TB_MIB /* Then it is written afresh. */
#define FILE_MAX (16 * TB_MIB)
#define LAST_DAY 2932896 /* 9999-12-31 */

/* Totals are appended, and a model's last one counts. */
struct tb_budget_file {
    char path[PATH_MAX];
    tb_spent_t *totals;
    size_t count, capacity;
    tb_buf_t unwritten;
    bool must_sync;
    bool can_append; /* Not while the file's end is in doubt. */
    size_t appended;
};

/* A later day does not show that another model's is over, since the clock may have been wrong. So a
 * total gives up its place only when there is no other. */
static tb_spent_t *place_for(tb_budget_file_t *ledger, const tb_spent_t *spent) {
    tb_spent_t *oldest = NULL;
    for (size_t i = 0; i < ledger->count; i++) {
        tb_spent_t *total = &ledger->totals[i];
        if (strcmp(total->model, spent->model) == 0)
            return total->day == spent->day && total->tokens >= spent->tokens ? NULL : total;
        if (total->day < (oldest ? oldest : spent)->day)
            oldest = total;
    }
    if (ledger->count == TOTALS_MAX)
        return oldest;
    ledger->totals = tb_grow(ledger->totals, ledger->count, &ledger->capacity, sizeof *spent);
    return &ledger->totals[ledger->count++];
}

static bool take(tb_budget_file_t *ledger, const tb_spent_t *spent) {
    tb_spent_t *place = place_for(ledger, spent);
    if (place)
        *place = *spent;
    return place != NULL;
}

static bool take_line(tb_budget_file_t *ledger, tb_str_t line) {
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
        take(ledger, &spent);
    return ok;
}

tb_budget_file_t *tb_budget_file_open(const char *dir) {
    tb_budget_file_t *ledger = tb_alloc(sizeof *ledger);
    snprintf(ledger->path, sizeof ledger->path, "%s/budgets.jsonl", dir);
    tb_buf_t bytes = {0};
    tb_err_t err;
    if (!tb_file_read(ledger->path, FILE_MAX, &bytes, &err) && errno != ENOENT)
        tb_log(TB_ERROR, "%s; today's budgets may start again from 0", err.text);
    tb_str_t rest = tb_str_skip_bom(tb_buf_str(&bytes)), line;
    for (size_t number = 1; tb_str_next_line(&rest, &line); number++)
        if (tb_str_trim(line).len > 0 && !take_line(ledger, line))
            tb_log(TB_WARN, "%s:%zu: not a model's total, so it is left out", ledger->path, number);
    tb_buf_free(&bytes);
    return ledger;
}

void tb_budget_file_close(tb_budget_file_t *ledger) {
    tb_buf_free(&ledger->unwritten);
    free(ledger->totals);
    free(ledger);
}

const tb_spent_t *tb_budget_file_totals(const tb_budget_file_t *ledger, size_t *count) {
    *count = ledger->count;
    return ledger->totals;
}

static void put_line(tb_buf_t *out, const tb_spent_t *spent) {
    char day[32] = "";
    struct tm date;
    if (gmtime_r(&(time_t){spent->day * TB_DAY_SECONDS}, &date))
        strftime(day, sizeof day, "%Y-%m-%d", &date);
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "day", day);
        tb_json_add_cstring(out, "model", spent->model);
        tb_json_add_uint(out, "tokens", spent->tokens);
    }
    tb_buf_puts(out, "\n");
}

void tb_budget_file_put(tb_budget_file_t *ledger, const tb_spent_t *spent) {
    if (spent->day < 0 || spent->day > LAST_DAY || !take(ledger, spent))
        return;
    put_line(&ledger->unwritten, spent);
    ledger->must_sync |= spent->has_budget;
}

static bool rewrite(tb_budget_file_t *ledger) {
    ledger->unwritten.len = ledger->appended = 0;
    for (size_t i = 0; i < ledger->count; i++)
        put_line(&ledger->unwritten, &ledger->totals[i]);
    return tb_file_replace(ledger->path, tb_buf_str(&ledger->unwritten));
}

void tb_budget_file_flush(tb_budget_file_t *ledger) {
    if (ledger->unwritten.len == 0)
        return;
    ledger->appended += ledger->unwritten.len;
    const bool appended =
        ledger->can_append && ledger->appended <= APPENDED_MAX &&
        tb_file_write(ledger->path, O_APPEND, tb_buf_str(&ledger->unwritten), ledger->must_sync);
    ledger->can_append = appended || rewrite(ledger);
    if (!ledger->can_append)
        tb_log(TB_WARN, "cannot write %s: %s; until it can be, a restart forgets the latest tokens",
               ledger->path, strerror(errno));
    ledger->unwritten.len = 0;
    ledger->must_sync = false;
}
