#include "policy/account.h"

const tb_ms_t tb_histogram_bounds[TB_HISTOGRAM_BOUNDS] = {
    5, 25, 100, 250, 500, 1000, 2500, 5000, 10000, 30000, 60000, 300000, 900000};

void tb_histogram_add(tb_histogram_t *histogram, tb_ms_t time) {
    for (size_t i = 0; i < TB_HISTOGRAM_BOUNDS; i++)
        histogram->at_most[i] += time <= tb_histogram_bounds[i];
    histogram->count++;
    histogram->sum += time;
}

uint64_t tb_account_today(const tb_account_t *account, tb_ms_t time) {
    return account->spent.day == time / TB_DAY ? account->spent.tokens : 0;
}

void tb_account_spend(tb_account_t *account, tb_ms_t time, uint64_t tokens) {
    account->spent.tokens = tb_account_today(account, time) + tokens;
    account->spent.day = time / TB_DAY;
}
