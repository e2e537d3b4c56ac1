#include "samples.h"

#include "core/mem.h"

#include <stdio.h>
#include <stdlib.h>

void samples_add(samples_t *samples, int64_t value) {
    samples->values = tb_grow(samples->values, samples->count, &samples->capacity, sizeof value);
    samples->values[samples->count++] = value;
}

static int compare(const void *a, const void *b) {
    const int64_t left = *(const int64_t *)a, right = *(const int64_t *)b;
    return (left > right) - (left < right);
}

static intmax_t nearest_rank(const samples_t *sorted, size_t percent) {
    return sorted->values[(sorted->count * percent + 99) / 100 - 1];
}

void samples_print(samples_t *samples, const char *name) {
    if (samples->count == 0)
        return;
    qsort(samples->values, samples->count, sizeof *samples->values, compare);
    printf(",\"%s_p50\":%jd,\"%s_p99\":%jd", name, nearest_rank(samples, 50), name,
           nearest_rank(samples, 99));
}
