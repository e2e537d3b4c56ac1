#include "store/postgres/shared_totals.h"

#include "store/budget_file.h"
#include "store/postgres/session.h"
#include "store/postgres/worker.h"
#include "store/protocol.h"
#include "store/spending.h"

enum { KIND, NAME, DAY, TOKENS, COST, RECENT_FOR };

static char known_version[40]; /* Of what was last sent for all clients, or empty. */

static void send_model(const PGresult *result, int row) {
    tb_spent_t spent = {.day = tb_pg_int(result, row, DAY),
                        .others_tokens = (uint64_t)tb_pg_int(result, row, TOKENS)};
    tb_str_copy(spent.model, TB_NAME_SIZE, tb_pg_str(result, row, NAME));
    tb_ipc_send(*tb_pg_worker_server(), &(tb_ipc_msg_t){TB_IPC_SPENT, .body = TB_BYTES_OF(spent)});
}

static void send_rows(const PGresult *result, tb_shared_scope_t scope) {
    static const char *const kinds[] = {[TB_TOTAL_SPENT] = "spent",
                                        [TB_TOTAL_RESERVED] = "reserved",
                                        [TB_TOTAL_ABANDONED] = "abandoned"};
    tb_buf_t body = {0};
    scope.last_change = (uint64_t)tb_pg_int(result, 0, DAY);
    tb_buf_add(&body, TB_BYTES_OF(scope));
    for (int row = 1; row < PQntuples(result); row++) {
        const tb_str_t kind = tb_pg_str(result, row, KIND);
        if (tb_str_is(kind, "model")) {
            send_model(result, row);
            continue;
        }
        tb_shared_total_t shared = {.total = {.day = tb_pg_int(result, row, DAY),
                                              .tokens = (uint64_t)tb_pg_int(result, row, TOKENS),
                                              .cost = (tb_money_t)tb_pg_int(result, row, COST)},
                                    .kind = tb_str_index(kind, kinds, TB_COUNT(kinds), 0),
                                    .recent_for = tb_pg_int(result, row, RECENT_FOR)};
        tb_str_copy(shared.total.client, sizeof shared.total.client, tb_pg_str(result, row, NAME));
        /* The latest days come first. */
        if (body.len + sizeof shared <= TB_SHARED_TOTALS_SIZE)
            tb_buf_add(&body, TB_BYTES_OF(shared));
    }
    tb_ipc_send(*tb_pg_worker_server(),
                &(tb_ipc_msg_t){TB_IPC_SPENDING_SHARED, .body = tb_buf_str(&body)});
    tb_buf_free(&body);
}

static bool send_totals(uint64_t writer, const tb_shared_scope_t *scope, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT * FROM shared_totals($1, $2, nullif($3, ''), $4, $5, $6)"};
    const bool is_for_all = !scope->client[0];
    const tb_str_t known = tb_str(is_for_all ? known_version : "");
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, (int64_t)writer);
    tb_pg_add_int(&params, scope->since);
    tb_pg_add_text(&params, tb_str(scope->client));
    tb_pg_add_text(&params, known);
    tb_pg_add_int(&params, TB_BUDGET_DAYS);
    tb_pg_add_int(&params, TB_MODEL_DAYS);
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, &params, err);
    if (!result)
        return false;
    if (!tb_str_eq(tb_pg_str(result, 0, NAME), known))
        send_rows(result, *scope);
    if (is_for_all)
        tb_str_copy(known_version, sizeof known_version, tb_pg_str(result, 0, NAME));
    PQclear(result);
    return true;
}

void tb_pg_shared_totals_forget(void) {
    known_version[0] = '\0';
}

/* The earliest day that may count for a budget. */
static int64_t first_day_for(int64_t today) {
    return tb_month_start(today, 0) - 1;
}

bool tb_pg_shared_totals_send_all(uint64_t writer, tb_err_t *err) {
    const tb_shared_scope_t scope = {.since = first_day_for(tb_clock_utc() / TB_DAY)};
    tb_pg_shared_totals_forget();
    return send_totals(writer, &scope, err);
}

bool tb_pg_shared_totals_send_client(uint64_t writer, const char *client, int64_t today,
                                     tb_err_t *err) {
    tb_shared_scope_t scope = {.since = first_day_for(today)};
    tb_str_copy(scope.client, sizeof scope.client, tb_str(client));
    return send_totals(writer, &scope, err);
}

void tb_pg_shared_totals_refresh(uint64_t writer) {
    static int64_t last_day;
    const int64_t today = tb_clock_utc() / TB_DAY;
    tb_err_t err;
    if (today != last_day) /* The clock may have jumped to a month of which nothing was sent. */
        tb_pg_shared_totals_forget();
    last_day = today;
    if (known_version[0])
        send_totals(writer, &(tb_shared_scope_t){.since = today - 1}, &err);
    else
        tb_pg_shared_totals_send_all(writer, &err);
}
