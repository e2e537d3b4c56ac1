#include "store/postgres/quota.h"

#include "store/postgres/session.h"
#include "store/quota.h"

#define SHORT_TURN_COST (2 * TB_QUOTA_FILE_COST) /* Its request, and its answer. */

static struct {
    uint32_t max_mib;
    uint64_t allowance; /* Appends may take this much before the history is measured again. */
} state;

static bool measure(uint64_t cost, uint64_t unstored, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT history_cost()"};
    PGresult *result = tb_pg_run(tb_pg_session(), &statement, NULL, err);
    if (!result)
        return false;
    const uint64_t max = (uint64_t)state.max_mib * TB_MIB,
                   used = (uint64_t)tb_pg_int(result, 0, 0) + unstored;
    PQclear(result);
    const uint64_t room = used < max ? max - used : 0, share = max / 1000;
    state.allowance = room < share ? room : share;
    return cost <= room || tb_fail(err,
                                   "the history in the database would pass the limit of %u MiB; "
                                   "erase old conversations, or raise history.max_mib",
                                   state.max_mib);
}

bool tb_pg_quota_take(uint64_t cost, uint64_t unstored, tb_err_t *err) {
    if (state.max_mib == 0)
        return true;
    if (cost > state.allowance && !measure(cost, unstored, err))
        return false;
    state.allowance -= cost < state.allowance ? cost : state.allowance;
    return true;
}

static bool check(tb_err_t *err) {
    return state.max_mib == 0 || state.allowance >= SHORT_TURN_COST ||
           measure(SHORT_TURN_COST, 0, err);
}

static void configure(const tb_conf_t *conf) {
    state.max_mib = conf->history.max_mib;
    state.allowance = 0;
}

const tb_pg_part_t tb_pg_quota_part = {.configure = configure, .check = check};
