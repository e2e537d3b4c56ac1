#include "query/spending.h"

#include "store/reader.h"
#include "store/spending_report.h"

static bool read_params(const tb_json_t *params, tb_spending_query_t *wanted, tb_err_t *err) {
    const tb_json_t *by = tb_json_get_given(params, "by");
    const tb_json_t *since = tb_json_get_given(params, "since");
    const tb_json_t *client = tb_json_get_given(params, "client");
    if (by)
        wanted->by =
            (tb_spending_grouping_t)tb_str_index(tb_json_string(by), tb_spending_grouping_names,
                                                 TB_SPENDING_GROUPINGS, TB_SPENDING_GROUPINGS);
    if (wanted->by == TB_SPENDING_GROUPINGS)
        return tb_fail(err, "\"by\" must be \"client\", \"model\" or \"day\"");
    if (since && !tb_date_parse(tb_json_string(since), &wanted->since))
        return tb_fail(err, "\"since\" must be a date, such as \"2026-01-31\"");
    wanted->client = tb_json_string(client);
    return !client || tb_client_name_valid(wanted->client) ||
           tb_fail(err, "\"client\" must be a client's name, of a-z, 0-9 and \"-\"");
}

void tb_query_spending(tb_query_t *query) {
    tb_spending_query_t wanted = {0};
    tb_err_t err;
    if (!read_params(query->params, &wanted, &err)) {
        tb_query_fail(query, TB_QUERY_INVALID, "%s", err.text);
        return;
    }
    const tb_reader_t *reader = tb_query_reader(&err);
    tb_spending_table_t *table = reader ? tb_reader_spending(reader, &err) : NULL;
    if (table) {
        tb_spending_report(table, &wanted, &query->answer);
        tb_query_finish(query);
    } else {
        tb_query_fail(query, tb_query_status_of_failure(), "%s", err.text);
    }
    tb_spending_table_free(table);
}
