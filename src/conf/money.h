/* Money is counted in whole billionths of a dollar, so that sums are exact. */
#pragma once

#include <stdint.h>

typedef uint64_t tb_money_t;

#define TB_DOLLAR ((tb_money_t)1000000000)
#define TB_DOLLARS_MAX 1000000000 /* In a setting. */

static inline tb_money_t tb_money_from_dollars(double dollars) {
    return (tb_money_t)(dollars * (double)TB_DOLLAR + 0.5);
}
