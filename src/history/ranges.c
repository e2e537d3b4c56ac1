/* Copies are found as a compressor finds them: the base is indexed by a hash of the numbers that
 * start at each position, and the longest match at hand is taken. */
#include "history/ranges.h"

#include <stdlib.h>

/* So many numbers are hashed that even a list of only two different ones has few false leads. */
#define HASHED_NUMBERS 16
#define LEADS_TRIED 16

/* Positions count from 1 here, so that 0 can end a chain. */
typedef struct {
    tb_numbers_t base;
    size_t slot_count;
    uint32_t *first; /* For each slot, the first position with that hash. */
    uint32_t *next;  /* For each position, the next with the same hash. */
} index_t;

static size_t slot_of(const index_t *index, const uint64_t *numbers) {
    uint64_t hash = 0;
    for (size_t i = 0; i < HASHED_NUMBERS; i++)
        hash = (hash + numbers[i]) * 0x9e3779b97f4a7c15U;
    return (hash >> 32) % index->slot_count;
}

static index_t make_index(tb_pool_t *pool, tb_numbers_t base) {
    index_t index = {base, .slot_count = base.count + 1};
    index.first = TB_NEW(pool, uint32_t, index.slot_count);
    index.next = TB_NEW(pool, uint32_t, base.count + 1);
    for (size_t end = base.count; end >= HASHED_NUMBERS; end--) {
        const size_t position = end - HASHED_NUMBERS + 1;
        uint32_t *first = &index.first[slot_of(&index, base.items + position - 1)];
        index.next[position] = *first;
        *first = (uint32_t)position;
    }
    return index;
}

/* Replaces `best` if a copy from `position` covers more of `rest`. */
static void try_copy(tb_numbers_t base, size_t position, tb_numbers_t rest, tb_range_t *best) {
    size_t count = 0;
    while (count < rest.count && position + count < base.count &&
           base.items[position + count] == rest.items[count])
        count++;
    if (count > best->count)
        *best = (tb_range_t){.is_copy = true, position, count};
}

/* `expected` is where `rest` would start in the base if nothing had moved since the last copy. */
static tb_range_t longest_range(const index_t *index, tb_numbers_t rest, size_t expected) {
    tb_range_t best = {.first = rest.items[0], .count = 1};
    while (best.count < rest.count && rest.items[best.count] == best.first + best.count)
        best.count++;
    try_copy(index->base, expected, rest, &best);
    if (rest.count < HASHED_NUMBERS || index->base.count == 0)
        return best;
    uint32_t lead = index->first[slot_of(index, rest.items)];
    for (size_t tried = 0; lead && tried < LEADS_TRIED; tried++, lead = index->next[lead])
        try_copy(index->base, lead - 1, rest, &best);
    return best;
}

tb_ranges_t tb_ranges_find(tb_pool_t *pool, tb_numbers_t list, tb_numbers_t base) {
    const index_t index = make_index(pool, base);
    tb_ranges_t ranges = {.items = tb_pool_alloc_raw(pool, list.count * sizeof(tb_range_t))};
    for (size_t at = 0, expected = 0; at < list.count;) {
        const tb_range_t range =
            longest_range(&index, (tb_numbers_t){list.items + at, list.count - at}, expected);
        ranges.items[ranges.count++] = range;
        at += range.count;
        expected = (range.is_copy ? range.first : expected) + range.count;
    }
    return ranges;
}

tb_ranges_t *tb_ranges_copy(tb_pool_t *pool, const tb_ranges_t *ranges) {
    tb_ranges_t *copy = TB_NEW(pool, tb_ranges_t, 1);
    *copy = *ranges;
    copy->items = TB_NEW(pool, tb_range_t, ranges->count);
    for (size_t i = 0; i < ranges->count; i++)
        copy->items[i] = ranges->items[i];
    return copy;
}

size_t tb_ranges_length(const tb_ranges_t *ranges) {
    size_t length = 0;
    for (size_t i = 0; i < ranges->count; i++)
        length += ranges->items[i].count;
    return length;
}

tb_numbers_t tb_ranges_expand(const tb_ranges_t *ranges, tb_numbers_t base) {
    tb_numbers_t list = {.items = tb_alloc((tb_ranges_length(ranges) + 1) * sizeof(uint64_t))};
    for (size_t i = 0; i < ranges->count; i++) {
        const tb_range_t *range = &ranges->items[i];
        uint64_t *room = list.items + list.count;
        list.count += range->count;
        if (!range->is_copy) {
            for (size_t k = 0; k < range->count; k++)
                room[k] = range->first + k;
        } else if (range->first < base.count) {
            const size_t left = base.count - range->first;
            memcpy(room, base.items + range->first,
                   (range->count < left ? range->count : left) * sizeof *room);
        }
    }
    return list;
}
