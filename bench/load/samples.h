/* Times in microseconds. Starts as {0}. */
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef struct {
    int64_t *values;
    size_t count, capacity;
} samples_t;

void samples_add(samples_t *samples, int64_t value);
/* Prints the members NAME_p50 and NAME_p99 of a JSON object, unless there are no samples. */
void samples_print(samples_t *samples, const char *name);
