#include "cli/usage.h"

#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "cli/status_tables.h"
#include "store/reader.h"
#include "store/spending_report.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>

typedef struct {
    tb_history_place_t place;
    tb_spending_query_t query;
    bool as_json;
} options_t;

/* ---- Printing ---- */

static void print_table(const tb_json_t *report, tb_spending_grouping_t by) {
    static const char *const headings[TB_SPENDING_GROUPINGS] = {"CLIENT", "MODEL", "DAY"};
    const tb_column_t columns[] = {{headings[by], {tb_spending_grouping_names[by]}},
                                   {"ATTEMPTS", {"attempts"}},
                                   {"INPUT", {"input_tokens"}},
                                   {"CACHED", {"cached_input_tokens"}},
                                   {"OUTPUT", {"output_tokens"}},
                                   {"USD", {"cost_usd"}},
                                   {"ESTIMATED USD", {"estimated_usd"}},
                                   {0}};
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
    tb_buf_t json = {0}, text = {0};
    const int64_t merged_before = tb_spending_report(table, &options->query, &json);
    if (merged_before)
        tb_screen_note("the days before %s are kept only as one sum, which --since leaves out",
                       tb_date_of_day(merged_before).text);
    const tb_json_t *report = tb_json_read_stored(pool, tb_buf_str(&json), 3, err);
    if (options->as_json) {
        tb_json_print_indented(&text, report);
        fwrite(text.data, 1, text.len, stdout);
    } else {
        print_table(report, options->query.by);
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
    tb_reader_t *reader = tb_history_open(&options->place, &err);
    tb_spending_table_t *table = reader ? tb_reader_spending(reader, &err) : NULL;
    const bool ok = table && print_report(table, options, &err);
    tb_reader_close(reader);
    tb_spending_table_free(table);
    return ok ? 0 : tb_screen_fail(&err);
}

static bool take_option(options_t *options, int option) {
    if (option == 'c')
        options->place.conf_path = optarg;
    if (option == 'j')
        options->as_json = true;
    if (option == 'b')
        options->query.by =
            (tb_spending_grouping_t)tb_str_index(tb_str(optarg), tb_spending_grouping_names,
                                                 TB_SPENDING_GROUPINGS, TB_SPENDING_GROUPINGS);
    if (options->query.by == TB_SPENDING_GROUPINGS) {
        tb_screen_note("--by cannot be \"%s\"; write client, model or day", optarg);
        return false;
    }
    if (option == 's' && !tb_date_parse(tb_str(optarg), &options->query.since)) {
        tb_screen_note("--since cannot be \"%s\"; write a date as 2026-01-31", optarg);
        return false;
    }
    return option != '?' && option != 'h';
}

int tb_usage_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam usage [-c FILE | DIR] [--by client|model|day] [--since DATE] [--json]\n"
        "Says who has spent what, whether or not the controller runs.\n" TB_ADMIN_CONF_HELP
            TB_HISTORY_DIR_HELP
        "  --by GROUP           one row for each of these (default: client)\n"
        "  --since DATE         from this UTC day on, as 2026-01-31 (default: all days)\n"
        "  --json               for programs; see tightbeam(8)\n";
    static const struct option long_options[] = {{"by", required_argument, NULL, 'b'},
                                                 {"since", required_argument, NULL, 's'},
                                                 {"json", no_argument, NULL, 'j'},
                                                 {"help", no_argument, NULL, 'h'},
                                                 {0}};
    options_t options = {0};
    for (int option; (option = getopt_long(argc, argv, "c:h", long_options, NULL)) != -1;)
        if (!take_option(&options, option))
            return tb_screen_usage(usage, option == 'h');
    options.query.has_total_row = !options.as_json;
    return tb_history_take_operands(&options.place, argv + optind) ? report(&options)
                                                                   : tb_screen_usage(usage, false);
}
