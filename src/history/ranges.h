/* A list of numbers in a short form, as ranges. A range is either a run of numbers that count
 * upward, or a copy of some positions of an earlier list, the base. */
#pragma once

#include "core/pool.h"

#include <stdint.h>

typedef struct {
    uint64_t *items;
    size_t count;
} tb_numbers_t;

typedef struct {
    bool is_copy;
    uint64_t first; /* A number; in a copy, a position in the base, from 0. */
    size_t count;
} tb_range_t;

typedef struct {
    uint64_t base_turn; /* The turn that has the base, or 0 if no range is a copy. */
    tb_range_t *items;
    size_t count;
} tb_ranges_t;

/* Finds few ranges for `list`, in time that is linear in both lengths. `base` may be empty. The
 * result is in `pool`, and the caller sets its `base_turn`. */
tb_ranges_t tb_ranges_find(tb_pool_t *pool, tb_numbers_t list, tb_numbers_t base);
tb_ranges_t *tb_ranges_copy(tb_pool_t *pool, const tb_ranges_t *ranges);
size_t tb_ranges_length(const tb_ranges_t *ranges); /* Of the list that they stand for. */
/* The list, with 0 for each position that `base` lacks. The caller frees its items. */
tb_numbers_t tb_ranges_expand(const tb_ranges_t *ranges, tb_numbers_t base);
