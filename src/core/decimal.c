#include "core/decimal.h"

#include <inttypes.h>
#include <stdio.h>

#define BILLION 1000000000
#define DECIMALS 9

tb_decimal_t tb_decimal_of_billionths(uint64_t billionths, int least_decimals) {
    tb_decimal_t decimal;
    int len = snprintf(decimal.text, sizeof decimal.text, "%" PRIu64 ".%09" PRIu64,
                       billionths / BILLION, billionths % BILLION);
    int decimals = DECIMALS;
    for (; decimals > least_decimals && decimal.text[len - 1] == '0'; decimals--)
        len--;
    decimal.text[decimals > 0 ? len : len - 1] = '\0';
    return decimal;
}
