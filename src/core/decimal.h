/* Exact decimal fractions, which are kept as whole billionths. */
#pragma once

#include <stdint.h>

typedef struct {
    char text[24];
} tb_decimal_t;

/* As "1.5" or "0.000036": every digit that counts, and at least `least_decimals` of them after the
 * point. It is also a JSON number. */
tb_decimal_t tb_decimal_of_billionths(uint64_t billionths, int least_decimals);
