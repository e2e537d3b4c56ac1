#include "history/piece_table.h"

#include "core/map.h"
#include "history/piece_text.h"

#include <stdlib.h>

/* A list that needs more ranges than this copies from an earlier turn, if that makes it shorter. */
#define FEW_RANGES 16
#define BASES_TRIED 64
/* No further base is tried once the search has gone through this many numbers. */
#define SEARCH_WORK_MAX 2000000
#define CACHED_LISTS 16
#define CACHED_NUMBERS_MAX 131072 /* In all but the newest list. */

/* Structs whose first member is a uint64_t, in the order of that member. */
typedef struct {
    uint64_t **items;
    size_t count, capacity;
} sorted_t;

typedef struct {
    uint64_t number;
    tb_hash_t hash;
    uint64_t turn; /* The one that defined it. */
    tb_str_t text;
} piece_t;

typedef struct stored_list {
    uint64_t turn;
    const tb_ranges_t *ranges;
    const struct stored_list *base; /* NULL if it has none, or that is lost. */
    uint64_t lost_turn;
} stored_list_t;

/* A list may copy from one that copies in turn, and so on back to the first turn. So the newest
 * lists that were expanded are kept, newest first. */
typedef struct {
    const stored_list_t *list;
    tb_numbers_t numbers;
} cached_t;

struct tb_piece_table {
    tb_pool_t *pool;
    size_t pool_bytes;
    bool keeps_all_texts, is_partial;
    tb_piece_sizes_t sizes;
    uint64_t next_piece;
    sorted_t pieces;
    tb_map_t by_hash; /* The items are the pieces' `hash` members. */
    sorted_t lists[TB_PIECE_LISTS];
    cached_t *cache;
    tb_piece_finder_t *find_text;
    void *finder_context;
};

static bool goes_last(const sorted_t *sorted, uint64_t key) {
    return sorted->count == 0 || key > *sorted->items[sorted->count - 1];
}

static void add_last(sorted_t *sorted, uint64_t *item) {
    sorted->items = tb_grow(sorted->items, sorted->count, &sorted->capacity, sizeof item);
    sorted->items[sorted->count++] = item;
}

static bool find_place(const sorted_t *sorted, uint64_t key, size_t *place) {
    /* Unless lines were lost, the keys count from 1. */
    *place = key - 1;
    if (*place < sorted->count && *sorted->items[*place] == key)
        return true;
    for (size_t low = 0, high = sorted->count; low < high;) {
        *place = low + (high - low) / 2;
        if (*sorted->items[*place] == key)
            return true;
        if (*sorted->items[*place] < key)
            low = *place + 1;
        else
            high = *place;
    }
    return false;
}

static const void *find(const sorted_t *sorted, uint64_t key) {
    size_t place;
    return find_place(sorted, key, &place) ? sorted->items[place] : NULL;
}

static const piece_t *find_by_hash(const tb_map_t *map, const tb_hash_t *hash) {
    void *found = tb_map_get(map, hash->hex);
    return found ? TB_OWNER(found, piece_t, hash) : NULL;
}

static const stored_list_t *find_list(const tb_piece_table_t *table, uint64_t turn,
                                      tb_piece_list_t name) {
    const stored_list_t *list = find(&table->lists[name], turn);
    return list || name != TB_PIECES_CONTEXT ? list : find(&table->lists[TB_PIECES_INPUT], turn);
}

tb_piece_table_t *tb_piece_table_new(bool keeps_all_texts) {
    tb_pool_t *pool = tb_pool_new();
    tb_piece_table_t *table = TB_NEW(pool, tb_piece_table_t, 1);
    *table = (tb_piece_table_t){pool, .keeps_all_texts = keeps_all_texts, .next_piece = 1,
                                .cache = TB_NEW(pool, cached_t, CACHED_LISTS)};
    return table;
}

tb_piece_table_t *tb_piece_table_new_for_lists(tb_piece_finder_t *find_text, void *context) {
    tb_piece_table_t *table = tb_piece_table_new(false);
    table->find_text = find_text;
    table->finder_context = context;
    return table;
}

void tb_piece_table_free(tb_piece_table_t *table) {
    tb_map_clear(&table->by_hash);
    free(table->pieces.items);
    for (size_t i = 0; i < TB_PIECE_LISTS; i++)
        free(table->lists[i].items);
    for (size_t i = 0; i < CACHED_LISTS; i++)
        free(table->cache[i].numbers.items);
    tb_pool_free(table->pool);
}

size_t tb_piece_table_bytes(const tb_piece_table_t *table) {
    size_t bytes = sizeof *table + table->pool_bytes;
    for (size_t i = 0; i < CACHED_LISTS; i++)
        bytes += sizeof(cached_t) + table->cache[i].numbers.count * sizeof(uint64_t);
    return bytes;
}

tb_str_t tb_piece_table_text(const tb_piece_table_t *table, uint64_t number) {
    if (table->find_text)
        return table->find_text(table->finder_context, number);
    const piece_t *piece = find(&table->pieces, number);
    return piece ? piece->text : TB_STR("");
}

bool tb_piece_table_place(const tb_piece_table_t *table, uint64_t number, size_t *place) {
    return find_place(&table->pieces, number, place);
}

uint64_t tb_piece_table_turn(const tb_piece_table_t *table, uint64_t number) {
    const piece_t *piece = find(&table->pieces, number);
    return piece ? piece->turn : 0;
}

uint64_t tb_piece_table_next(const tb_piece_table_t *table) {
    return table->next_piece;
}

void tb_piece_table_skip_to(tb_piece_table_t *table, uint64_t next) {
    if (next > table->next_piece)
        table->next_piece = next;
}

tb_piece_sizes_t tb_piece_table_sizes(const tb_piece_table_t *table) {
    return table->sizes;
}

void tb_piece_table_set_partial(tb_piece_table_t *table, tb_piece_sizes_t sizes) {
    table->is_partial = true;
    table->sizes = sizes;
}

uint64_t tb_piece_table_base_turn(const tb_piece_table_t *table, uint64_t turn,
                                  tb_piece_list_t name) {
    const stored_list_t *list = find(&table->lists[name], turn);
    return list ? list->ranges->base_turn : 0;
}

/* ---- Applying a record ---- */

/* Whether a reference may later ask for the record's pieces. */
static bool needs_texts(const tb_record_t *record) {
    return record->type != TB_RECORD_REQUEST || record->relayed->endpoint == TB_ENDPOINT_RESPONSES;
}

/* A piece past the reader's limits, which only an edit can make, gets a hash that nothing has. */
static tb_hash_t hash_of_text(tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *value = tb_json_read(pool, text, &(tb_err_t){0});
    const tb_hash_t hash = value ? tb_piece_hash(value, false) : (tb_hash_t){0};
    tb_pool_free(pool);
    return hash;
}

static void add_piece(tb_piece_table_t *table, const tb_record_t *record, size_t index) {
    const tb_relayed_record_t *relayed = record->relayed;
    const tb_str_t text = relayed->pieces[index];
    piece_t *piece = TB_NEW(table->pool, piece_t, 1);
    *piece = (piece_t){relayed->first_piece + index,
                       relayed->piece_hashes ? relayed->piece_hashes[index] : hash_of_text(text),
                       .turn = record->turn};
    if (table->keeps_all_texts || needs_texts(record))
        piece->text = tb_pool_copy(table->pool, text);
    add_last(&table->pieces, &piece->number);
    if (table->is_partial || find_by_hash(&table->by_hash, &piece->hash))
        table->sizes.doubtful += text.len;
    else
        table->sizes.distinct += text.len;
    tb_map_remove(&table->by_hash, &piece->hash);
    tb_map_add(&table->by_hash, &piece->hash);
    const size_t memory = sizeof *piece + TB_MAP_NODE_SIZE + piece->text.len;
    table->pool_bytes += memory;
    table->sizes.memory += memory;
}

static void add_list(tb_piece_table_t *table, uint64_t turn, tb_piece_list_t name,
                     const tb_ranges_t *ranges) {
    stored_list_t *list = TB_NEW(table->pool, stored_list_t, 1);
    *list = (stored_list_t){turn, tb_ranges_copy(table->pool, ranges),
                            .base = find_list(table, ranges->base_turn, name)};
    list->lost_turn = list->base ? list->base->lost_turn : ranges->base_turn;
    add_last(&table->lists[name], &list->turn);
    table->pool_bytes += sizeof *list + sizeof *ranges + (ranges->count + 1) * sizeof(tb_range_t);
}

void tb_piece_table_apply(tb_piece_table_t *table, const tb_record_t *record) {
    const tb_relayed_record_t *relayed = record->relayed;
    for (size_t i = 0; i < relayed->piece_count; i++)
        if (goes_last(&table->pieces, relayed->first_piece + i))
            add_piece(table, record, i);
    tb_piece_table_skip_to(table, relayed->first_piece + relayed->piece_count);
    if (record->type != TB_RECORD_REQUEST)
        return;
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++)
        if (relayed->lists[name] && goes_last(&table->lists[name], record->turn))
            add_list(table, record->turn, name, relayed->lists[name]);
}

/* ---- Expanding a list ---- */

static const cached_t *find_cached(const cached_t *cache, const stored_list_t *list) {
    for (size_t i = 0; i < CACHED_LISTS && cache[i].list; i++)
        if (cache[i].list == list)
            return &cache[i];
    return NULL;
}

static void add_to_cache(cached_t *cache, cached_t newest) {
    free(cache[CACHED_LISTS - 1].numbers.items);
    memmove(cache + 1, cache, (CACHED_LISTS - 1) * sizeof *cache);
    cache[0] = newest;
    for (size_t i = 1, total = 0; i < CACHED_LISTS; i++) {
        total += cache[i].numbers.count;
        if (total > CACHED_NUMBERS_MAX) {
            free(cache[i].numbers.items);
            cache[i] = (cached_t){0};
        }
    }
}

static tb_numbers_t copy_numbers(tb_numbers_t numbers) {
    tb_range_t all = {.is_copy = true, .count = numbers.count};
    return tb_ranges_expand(&(tb_ranges_t){.items = &all, .count = 1}, numbers);
}

/* The caller frees the items. Adds to `work` how many numbers were written on the way. */
static tb_numbers_t expand(const tb_piece_table_t *table, const stored_list_t *list, size_t *work) {
    const tb_ranges_t **steps = NULL;
    size_t count = 0, capacity = 0;
    const cached_t *cached = NULL;
    for (const stored_list_t *step = list; step && !(cached = find_cached(table->cache, step));
         step = step->base) {
        steps = tb_grow(steps, count, &capacity, sizeof(tb_ranges_t *));
        steps[count++] = step->ranges;
    }
    tb_numbers_t numbers = copy_numbers(cached ? cached->numbers : (tb_numbers_t){0});
    for (size_t i = count; i > 0; i--) {
        const tb_numbers_t base = numbers;
        numbers = tb_ranges_expand(steps[i - 1], base);
        free(base.items);
        *work += numbers.count;
    }
    free(steps);
    if (count > 0 && list->base)
        add_to_cache(table->cache, (cached_t){list, copy_numbers(numbers)});
    return numbers;
}

bool tb_piece_table_list(const tb_piece_table_t *table, uint64_t turn, tb_piece_list_t name,
                         tb_turn_list_t *list) {
    const stored_list_t *stored = find_list(table, turn, name);
    *list = (tb_turn_list_t){0};
    if (stored)
        *list = (tb_turn_list_t){expand(table, stored, &(size_t){0}), stored->lost_turn};
    return stored != NULL;
}

/* ---- Planning a record ---- */

typedef struct {
    const tb_piece_table_t *table;
    tb_record_t *record;
    tb_pool_t *scratch;
    tb_map_t by_hash; /* The new pieces. */
    tb_hash_t *hashes;
    tb_str_t *texts;
} planner_t;

/* The search for the shortest form of one list. */
typedef struct {
    tb_numbers_t numbers;
    tb_pool_t *pool; /* Holds `best`. */
    tb_ranges_t best;
    size_t work;
} search_t;

static const piece_t *known_piece(const planner_t *planner, const tb_hash_t *hash) {
    const piece_t *piece = find_by_hash(&planner->table->by_hash, hash);
    /* If another protocol defined the piece, its text is no longer at hand. */
    return piece && (piece->text.len > 0 || !needs_texts(planner->record)) ? piece : NULL;
}

static uint64_t new_number(planner_t *planner, const tb_split_list_t *list,
                           const tb_split_piece_t *piece) {
    const piece_t *earlier = find_by_hash(&planner->by_hash, &piece->hash);
    if (earlier)
        return earlier->number;
    tb_relayed_record_t *relayed = planner->record->relayed;
    piece_t *added = TB_NEW(planner->scratch, piece_t, 1);
    *added = (piece_t){relayed->first_piece + relayed->piece_count, .hash = piece->hash};
    tb_map_add(&planner->by_hash, &added->hash);
    planner->hashes[relayed->piece_count] = piece->hash;
    planner->texts[relayed->piece_count++] =
        tb_split_piece_text(planner->record->pool, list, piece);
    return added->number;
}

static void try_base(const tb_piece_table_t *table, search_t *search, const stored_list_t *base) {
    if (!base || search->best.count <= FEW_RANGES || search->work > SEARCH_WORK_MAX)
        return;
    tb_pool_t *pool = tb_pool_new();
    const tb_numbers_t base_numbers = expand(table, base, &search->work);
    const tb_ranges_t ranges = tb_ranges_find(pool, search->numbers, base_numbers);
    search->work += search->numbers.count + base_numbers.count;
    free(base_numbers.items);
    if (ranges.count >= search->best.count) {
        tb_pool_free(pool);
        return;
    }
    tb_pool_free(search->pool);
    search->pool = pool;
    search->best = ranges;
    search->best.base_turn = base->turn;
}

/* `likely_turn` is tried first, however long ago it was: histories that share a conversation may
 * each rest for a long time. */
static const tb_ranges_t *plan_ranges(const planner_t *planner, tb_piece_list_t name,
                                      tb_numbers_t numbers, uint64_t likely_turn) {
    const tb_piece_table_t *table = planner->table;
    search_t search = {numbers, .pool = tb_pool_new()};
    search.best = tb_ranges_find(search.pool, numbers, (tb_numbers_t){0});
    try_base(table, &search, find_list(table, likely_turn, name));
    const sorted_t *earlier = &table->lists[name];
    for (size_t back = 1; back <= BASES_TRIED && back <= earlier->count; back++)
        try_base(table, &search, (const stored_list_t *)earlier->items[earlier->count - back]);
    const tb_ranges_t *ranges = tb_ranges_copy(planner->record->pool, &search.best);
    tb_pool_free(search.pool);
    return ranges;
}

static const tb_ranges_t *plan_list(planner_t *planner, tb_piece_list_t name,
                                    const tb_split_list_t *list) {
    const tb_numbers_t numbers = {TB_NEW(planner->scratch, uint64_t, list->count), list->count};
    /* The newest piece that is known was most likely defined by the request before this one. */
    const piece_t *newest = NULL;
    for (size_t i = 0; i < list->count; i++) {
        const piece_t *known = known_piece(planner, &list->items[i].hash);
        numbers.items[i] = known ? known->number : new_number(planner, list, &list->items[i]);
        if (known && (!newest || known->number > newest->number))
            newest = known;
    }
    return plan_ranges(planner, name, numbers, newest ? newest->turn : 0);
}

static void *copy_array(tb_pool_t *pool, const void *items, size_t size) {
    return memcpy(tb_pool_alloc_raw(pool, size), items, size);
}

void tb_piece_table_plan(const tb_piece_table_t *table, const tb_split_request_t *split,
                         tb_record_t *record) {
    size_t room = 0;
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++)
        room += split->lists[name].count;
    planner_t planner = {table, record, .scratch = tb_pool_new()};
    planner.hashes = tb_pool_alloc_raw(planner.scratch, room * sizeof(tb_hash_t));
    planner.texts = tb_pool_alloc_raw(planner.scratch, room * sizeof(tb_str_t));
    tb_relayed_record_t *relayed = record->relayed;
    relayed->first_piece = table->next_piece;
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++)
        if (split->lists[name].is_present)
            relayed->lists[name] = plan_list(&planner, name, &split->lists[name]);
    const size_t count = relayed->piece_count;
    relayed->piece_hashes = copy_array(record->pool, planner.hashes, count * sizeof(tb_hash_t));
    relayed->pieces = copy_array(record->pool, planner.texts, count * sizeof(tb_str_t));
    tb_map_clear(&planner.by_hash);
    tb_pool_free(planner.scratch);
}
