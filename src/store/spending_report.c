#include "store/spending_report.h"

#include "json/json.h"

#include <stdlib.h>

const char *const tb_spending_grouping_names[TB_SPENDING_GROUPINGS] = {"client", "model", "day"};

typedef struct {
    const char *name;
    tb_spending_t spent;
    tb_money_t reserved; /* By turns that are still open. */
} group_t;

/* ---- Adding up ---- */

static int compare_groups(const void *a, const void *b) {
    return strcmp(((const group_t *)a)->name, ((const group_t *)b)->name);
}

static void add_group(group_t *sum, const group_t *more) {
    tb_spending_add(&sum->spent, &more->spent);
    sum->reserved = tb_add_capped(sum->reserved, more->reserved);
}

static group_t group_of_row(tb_pool_t *pool, const tb_spending_row_t *row,
                            tb_spending_grouping_t by) {
    const tb_date_t date = tb_date_of_day(row->day);
    const char *const names[TB_SPENDING_GROUPINGS] = {
        row->client, row->model, row->day == TB_MERGED_DAY ? "(earlier)" : date.text};
    group_t group = {.name = tb_pool_copy(pool, tb_str(names[by])).ptr};
    if (row->is_reservation)
        group.reserved = row->spending.cost;
    else
        group.spent = row->spending;
    return group;
}

/* `rows` are sorted by day. */
static int64_t find_merged_days(const tb_spending_row_t *rows, size_t count, int64_t since) {
    size_t merged = 0;
    while (merged < count && rows[merged].day == TB_MERGED_DAY)
        merged++;
    if (merged > 0 && merged < count && since > TB_MERGED_DAY && since < rows[merged].day)
        return rows[merged].day;
    return 0;
}

/* Sorted by name, in `pool`. */
static group_t *make_groups(tb_pool_t *pool, const tb_spending_row_t *rows, size_t row_count,
                            const tb_spending_query_t *query, size_t *count) {
    size_t taken = 0;
    group_t *groups = TB_NEW(pool, group_t, row_count + 1);
    for (size_t i = 0; i < row_count; i++)
        if (rows[i].day >= query->since &&
            (query->client.len == 0 || tb_str_is(query->client, rows[i].client)))
            groups[taken++] = group_of_row(pool, &rows[i], query->by);
    qsort(groups, taken, sizeof *groups, compare_groups);
    *count = 0;
    for (size_t i = 0; i < taken; i++) {
        if (*count > 0 && compare_groups(&groups[*count - 1], &groups[i]) == 0)
            add_group(&groups[*count - 1], &groups[i]);
        else
            groups[(*count)++] = groups[i];
    }
    return groups;
}

/* ---- Writing ---- */

static void put_amounts(tb_buf_t *out, const group_t *group) {
    const tb_spending_t *spent = &group->spent;
    tb_json_add_uint(out, "attempts", spent->attempts);
    tb_json_add_uint(out, "unpriced_attempts", spent->unpriced_attempts);
    tb_json_add_uint(out, "input_tokens", spent->input_tokens);
    tb_json_add_uint(out, "cached_input_tokens", spent->cached_input_tokens);
    tb_json_add_uint(out, "cache_write_input_tokens", spent->cache_write_input_tokens);
    tb_json_add_uint(out, "output_tokens", spent->output_tokens);
    tb_json_add_uint(out, "estimated_tokens", spent->estimated_tokens);
    tb_json_add_billionths(out, "cost_usd", spent->cost);
    tb_json_add_billionths(out, "estimated_usd", spent->estimated_cost);
    tb_json_add_billionths(out, "reserved_usd", group->reserved);
}

static void put_report(tb_buf_t *out, const group_t *groups, size_t count,
                       const tb_spending_query_t *query) {
    const char *key = tb_spending_grouping_names[query->by];
    group_t total = {.name = "(total)"};
    for (size_t i = 0; i < count; i++)
        add_group(&total, &groups[i]);
    TB_JSON_DOCUMENT (out) {
        TB_JSON_IN_ARRAY (out, "rows")
            for (size_t i = 0; i < count + query->has_total_row; i++)
                TB_JSON_IN_OBJECT (out, NULL) {
                    const group_t *group = i < count ? &groups[i] : &total;
                    tb_json_add_cstring(out, key, group->name);
                    put_amounts(out, group);
                }
        TB_JSON_IN_OBJECT (out, "total")
            put_amounts(out, &total);
    }
}

int64_t tb_spending_report(const tb_spending_table_t *table, const tb_spending_query_t *query,
                           tb_buf_t *json) {
    tb_pool_t *pool = tb_pool_new();
    size_t row_count, count;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &row_count);
    const group_t *groups = make_groups(pool, rows, row_count, query, &count);
    put_report(json, groups, count, query);
    const int64_t merged_before = find_merged_days(rows, row_count, query->since);
    free(rows);
    tb_pool_free(pool);
    return merged_before;
}
