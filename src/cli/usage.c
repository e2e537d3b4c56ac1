#include "cli/usage.h"

#include "cli/admin.h"
#include "cli/screen.h"
#include "cli/status_tables.h"
#include "store/reader.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>

typedef enum { BY_CLIENT, BY_MODEL, BY_DAY, GROUPINGS } grouping_t;

static const char *const grouping_names[GROUPINGS] = {"client", "model", "day"};

typedef struct {
    const char *conf_path;
    grouping_t by;
    int64_t since;
    bool as_json;
} options_t;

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

static group_t group_of_row(tb_pool_t *pool, const tb_spending_row_t *row, grouping_t by) {
    const tb_date_t date = tb_date_of_day(row->day);
    const char *const names[GROUPINGS] = {row->client, row->model,
                                          row->day == TB_MERGED_DAY ? "(earlier)" : date.text};
    group_t group = {.name = tb_pool_copy(pool, tb_str(names[by])).ptr};
    if (row->is_reservation)
        group.reserved = row->spending.cost;
    else
        group.spent = row->spending;
    return group;
}

/* `rows` are sorted by day. */
static void note_merged_days(const tb_spending_row_t *rows, size_t count, int64_t since) {
    size_t merged = 0;
    while (merged < count && rows[merged].day == TB_MERGED_DAY)
        merged++;
    if (merged > 0 && merged < count && since > TB_MERGED_DAY && since < rows[merged].day)
        tb_screen_note("the days before %s are kept only as one sum, which --since leaves out",
                       tb_date_of_day(rows[merged].day).text);
}

/* Sorted by name, in `pool`. */
static group_t *make_groups(tb_pool_t *pool, const tb_spending_table_t *table,
                            const options_t *options, size_t *count) {
    size_t row_count, taken = 0;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &row_count);
    group_t *groups = TB_NEW(pool, group_t, row_count + 1);
    for (size_t i = 0; i < row_count; i++)
        if (rows[i].day >= options->since)
            groups[taken++] = group_of_row(pool, &rows[i], options->by);
    note_merged_days(rows, row_count, options->since);
    free(rows);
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

/* ---- Printing ---- */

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

/* For people, the total is one more row. */
static void put_report(tb_buf_t *out, const group_t *groups, size_t count,
                       const options_t *options) {
    const char *key = grouping_names[options->by];
    group_t total = {.name = "(total)"};
    for (size_t i = 0; i < count; i++)
        add_group(&total, &groups[i]);
    TB_JSON_DOCUMENT (out) {
        TB_JSON_IN_ARRAY (out, "rows")
            for (size_t i = 0; i < count + !options->as_json; i++)
                TB_JSON_IN_OBJECT (out, NULL) {
                    const group_t *group = i < count ? &groups[i] : &total;
                    tb_json_add_cstring(out, key, group->name);
                    put_amounts(out, group);
                }
        TB_JSON_IN_OBJECT (out, "total")
            put_amounts(out, &total);
    }
}

static void print_table(const tb_json_t *report, grouping_t by) {
    static const char *const headings[GROUPINGS] = {"CLIENT", "MODEL", "DAY"};
    const tb_column_t columns[] = {
        {headings[by], {grouping_names[by]}}, {"ATTEMPTS", {"attempts"}},
        {"INPUT", {"input_tokens"}},          {"CACHED", {"cached_input_tokens"}},
        {"OUTPUT", {"output_tokens"}},        {"USD", {"cost_usd"}},
        {"ESTIMATED USD", {"estimated_usd"}}, {0}};
    tb_print_rows(columns, tb_json_first_item(tb_json_get(report, "rows")));
    const tb_json_t *total = tb_json_get(report, "total");
    if (tb_json_get_count(total, "unpriced_attempts") > 0)
        printf("Attempts on a model with no price, which USD leaves out: %.*s\n",
               TB_FMT(tb_json_get_span(total, "unpriced_attempts")));
    if (tb_json_number(tb_json_get(total, "reserved_usd")) > 0)
        printf("Open turns have reserved a further $%.*s\n",
               TB_FMT(tb_json_get_span(total, "reserved_usd")));
}

static bool print_report(const tb_spending_table_t *table, const options_t *options,
                         tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    size_t count;
    const group_t *groups = make_groups(pool, table, options, &count);
    tb_buf_t json = {0}, text = {0};
    put_report(&json, groups, count, options);
    const tb_json_t *report = tb_json_read_stored(pool, tb_buf_str(&json), 3, err);
    if (options->as_json) {
        tb_json_print_indented(&text, report);
        fwrite(text.data, 1, text.len, stdout);
    } else {
        print_table(report, options->by);
    }
    tb_buf_free(&json);
    tb_buf_free(&text);
    tb_pool_free(pool);
    return (fflush(stdout) == 0 && !ferror(stdout)) || errno == EPIPE ||
           tb_fail_errno(err, "cannot write the report");
}

/* ---- The command ---- */

static int report(const options_t *options) {
    tb_err_t err;
    tb_reader_t *reader = tb_reader_open_conf_file(options->conf_path, &err);
    tb_spending_table_t *table = reader ? tb_reader_spending(reader, &err) : NULL;
    const bool ok = table && print_report(table, options, &err);
    tb_reader_close(reader);
    tb_spending_table_free(table);
    return ok ? 0 : tb_screen_fail(&err);
}

static bool take_option(options_t *options, int option) {
    if (option == 'c')
        options->conf_path = optarg;
    if (option == 'j')
        options->as_json = true;
    if (option == 'b')
        options->by =
            (grouping_t)tb_str_index(tb_str(optarg), grouping_names, GROUPINGS, GROUPINGS);
    if (options->by == GROUPINGS) {
        tb_screen_note("--by cannot be \"%s\"; write client, model or day", optarg);
        return false;
    }
    if (option == 's' && !tb_date_parse(tb_str(optarg), &options->since)) {
        tb_screen_note("--since cannot be \"%s\"; write a date as 2026-01-31", optarg);
        return false;
    }
    return option != '?' && option != 'h';
}

int tb_usage_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam usage [-c FILE] [--by client|model|day] [--since DATE] [--json]\n"
        "Says who has spent what, whether or not the controller runs.\n" TB_ADMIN_CONF_HELP
        "  --by GROUP           one row for each of these (default: client)\n"
        "  --since DATE         from this UTC day on, as 2026-01-31 (default: all days)\n"
        "  --json               for programs; see tightbeam(8)\n";
    static const struct option long_options[] = {{"by", required_argument, NULL, 'b'},
                                                 {"since", required_argument, NULL, 's'},
                                                 {"json", no_argument, NULL, 'j'},
                                                 {"help", no_argument, NULL, 'h'},
                                                 {0}};
    options_t options = {.conf_path = TB_CONF_DEFAULT};
    for (int option; (option = getopt_long(argc, argv, "c:h", long_options, NULL)) != -1;)
        if (!take_option(&options, option))
            return tb_screen_usage(usage, option == 'h');
    return optind < argc ? tb_screen_usage(usage, false) : report(&options);
}
