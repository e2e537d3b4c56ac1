#include "inbox/recent.h"

#include "core/list.h"
#include "core/map.h"

#include <stdlib.h>

struct tb_recent {
    tb_inbox_file_t *file;
    tb_stored_kind_t kind;
    tb_list_t items; /* The oldest first. */
    tb_map_t by_id;
    size_t count, capacity;
};

typedef struct {
    tb_id_t id;
    tb_link_t link;
    tb_pool_t *pool; /* Holds the item itself. */
    tb_arrival_t arrival;
} item_t;

#define ITEM_OF(each) TB_OWNER(each, item_t, link)

static void add(tb_recent_t *recent, const tb_id_t *id, const tb_arrival_t *arrival) {
    tb_pool_t *pool = tb_pool_new();
    item_t *item = TB_NEW(pool, item_t, 1);
    *item = (item_t){*id, .pool = pool};
    if (arrival)
        item->arrival = tb_arrival_copy(pool, arrival);
    tb_map_add(&recent->by_id, item);
    tb_list_append(&recent->items, &item->link);
    recent->count++;
}

static void forget(tb_recent_t *recent, item_t *item) {
    tb_map_remove(&recent->by_id, item);
    tb_list_remove(&item->link);
    recent->count--;
    tb_pool_free(item->pool);
}

bool tb_recent_has(const tb_recent_t *recent, const tb_id_t *id) {
    return tb_map_get(&recent->by_id, id->hex) != NULL;
}

void tb_recent_put(tb_recent_t *recent, const tb_id_t *id, const tb_arrival_t *arrival) {
    /* The same id is erased first, so that it moves to the end of the file's order too. */
    item_t *old = tb_map_get(&recent->by_id, id->hex);
    if (!old && recent->count >= recent->capacity)
        old = ITEM_OF(tb_list_first(&recent->items));
    if (old) {
        tb_inbox_file_erase(recent->file, recent->kind, &old->id);
        forget(recent, old);
    }
    add(recent, id, arrival);
    tb_inbox_file_begin_entry(recent->file, recent->kind, id, arrival);
    tb_inbox_file_end_entry(recent->file);
}

tb_message_ref_t *tb_recent_list(const tb_recent_t *recent, tb_str_t channel, tb_pool_t *pool,
                                 size_t *count) {
    tb_message_ref_t *refs = TB_NEW(pool, tb_message_ref_t, recent->count);
    *count = 0;
    TB_LIST_EACH (link, &recent->items)
        if (tb_str_eq(ITEM_OF(link)->arrival.channel, channel))
            refs[(*count)++] = ITEM_OF(link)->arrival.ref;
    return refs;
}

void tb_recent_restore(tb_recent_t *recent, const tb_stored_entry_t *entry) {
    add(recent, &entry->id, &entry->arrival);
}

tb_recent_t *tb_recent_new(tb_inbox_file_t *file, tb_stored_kind_t kind, size_t capacity) {
    tb_recent_t *recent = tb_alloc(sizeof *recent);
    *recent = (tb_recent_t){.file = file, .kind = kind, .capacity = capacity};
    tb_list_init(&recent->items);
    return recent;
}

void tb_recent_forget_all(tb_recent_t *recent) {
    TB_LIST_EACH (link, &recent->items)
        forget(recent, ITEM_OF(link));
}

void tb_recent_free(tb_recent_t *recent) {
    tb_recent_forget_all(recent);
    free(recent);
}
