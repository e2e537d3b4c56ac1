#include "core/memory_account.h"

#include <stdint.h>

#define SMALL_HOLDERS_PART 8
/* The heap is trimmed each time that this part of the limit has been freed. */
#define FREED_PART 8

static struct {
    size_t limit, used, used_for[TB_MEMORY_USES], used_by_small;
    size_t shortage, freed;
    void (*make_room)(void *ctx, size_t bytes);
    void *ctx;
    bool is_shared;
    tb_shares_t clients; /* Without idle histories, which anybody may push out. */
} account = {.limit = SIZE_MAX};

void tb_memory_set_limit(size_t bytes) {
    account.limit = bytes;
}

void tb_memory_share_among_clients(bool is_shared) {
    account.is_shared = is_shared;
}

size_t tb_memory_limit(void) {
    return account.limit;
}

size_t tb_memory_used(void) {
    return account.used;
}

size_t tb_memory_used_for(tb_memory_use_t use) {
    return account.used_for[use];
}

void tb_memory_on_shortage(void (*make_room)(void *ctx, size_t bytes), void *ctx) {
    account.make_room = make_room;
    account.ctx = ctx;
}

bool tb_memory_fits(size_t bytes) {
    return account.used <= account.limit && bytes <= account.limit - account.used;
}

/* Answers and histories grow after their turn was admitted, so a client can come to hold more than
 * its part. That excess must not shut the others out, and so is not counted against them. */
static size_t excess_of_another(tb_str_t client) {
    const size_t largest = tb_shares_largest(&account.clients);
    const size_t part = account.limit - account.limit / TB_SHARE_PARTS;
    return largest > part && largest > tb_shares_held_by(&account.clients, client) ? largest - part
                                                                                   : 0;
}

static bool leaves_room_for_others(tb_str_t client, size_t bytes, size_t in_use) {
    return in_use <= account.limit && bytes <= account.limit - in_use &&
           tb_share_allows(tb_shares_held_by(&account.clients, client),
                           account.limit - in_use - bytes);
}

size_t tb_memory_in_use(void) {
    return account.used - account.used_for[TB_MEMORY_IDLE_HISTORIES];
}

void tb_memory_note_shortage(size_t bytes) {
    if (bytes > account.shortage)
        account.shortage = bytes;
}

size_t tb_memory_take_shortage(void) {
    const size_t bytes = account.shortage;
    account.shortage = 0;
    return bytes;
}

static bool find_room(tb_str_t client, size_t bytes) {
    const size_t in_use = tb_memory_in_use();
    if (account.is_shared && !leaves_room_for_others(client, bytes, in_use))
        return leaves_room_for_others(client, bytes, in_use - excess_of_another(client));
    if (!tb_memory_fits(bytes) && account.make_room)
        account.make_room(account.ctx, bytes);
    return tb_memory_fits(bytes);
}

/* Where there are clients, this part is only for those that hold little. */
static bool fits_among_small_holders(tb_str_t client, size_t bytes) {
    const size_t held =
        account.is_shared ? tb_shares_held_by(&account.clients, client) : account.used_by_small;
    return held + bytes <= account.limit / SMALL_HOLDERS_PART &&
           account.used_by_small + bytes <= account.limit / SMALL_HOLDERS_PART;
}

static bool make_room_to_grow(tb_str_t client, size_t from, size_t to) {
    if (to <= from || find_room(client, to - from) ||
        (to <= TB_MEMORY_SMALL && fits_among_small_holders(client, to - from)))
        return true;
    tb_memory_note_shortage(to - from);
    return false;
}

bool tb_memory_make_room(tb_str_t client, size_t bytes) {
    return make_room_to_grow(client, 0, bytes ? bytes : 1);
}

bool tb_memory_make_room_for(const tb_memory_share_t *share, size_t bytes) {
    return make_room_to_grow(tb_str(share->client), share->bytes, bytes);
}

static size_t small_bytes(const tb_memory_share_t *share) {
    return share->bytes <= TB_MEMORY_SMALL && share->use != TB_MEMORY_IDLE_HISTORIES ? share->bytes
                                                                                     : 0;
}

static void change(tb_memory_share_t *share, tb_memory_use_t use, size_t bytes) {
    account.used += bytes - share->bytes;
    account.used_for[share->use] -= share->bytes;
    account.used_by_small -= small_bytes(share);
    share->use = use;
    share->bytes = bytes;
    account.used_for[use] += bytes;
    account.used_by_small += small_bytes(share);
    if (account.is_shared && share->client[0] && use != TB_MEMORY_IDLE_HISTORIES)
        tb_holding_set(&share->holding, &account.clients, tb_str(share->client), bytes);
    else
        tb_holding_drop(&share->holding);
}

/* malloc keeps the pages that lie between blocks in use, and the cgroup goes on counting them. */
static void count_freed(size_t bytes) {
    account.freed += bytes;
    if (account.freed < account.limit / FREED_PART)
        return;
    account.freed = 0;
    tb_heap_trim();
}

void tb_memory_set(tb_memory_share_t *share, size_t bytes) {
    if (bytes < share->bytes)
        count_freed(share->bytes - bytes);
    change(share, share->use, bytes);
}

void tb_memory_set_use(tb_memory_share_t *share, tb_memory_use_t use) {
    change(share, use, share->bytes);
}

void tb_memory_set_client(tb_memory_share_t *share, tb_str_t client) {
    tb_str_copy(share->client, sizeof share->client, client);
    tb_memory_set(share, share->bytes);
}
