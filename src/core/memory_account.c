#include "core/memory_account.h"

#include <stdint.h>

static struct {
    size_t limit, used, used_for[TB_MEMORY_USES];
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

bool tb_memory_make_room(tb_str_t client, size_t bytes) {
    const size_t in_use = account.used - account.used_for[TB_MEMORY_IDLE_HISTORIES];
    if (account.is_shared && !leaves_room_for_others(client, bytes, in_use))
        return leaves_room_for_others(client, bytes, in_use - excess_of_another(client));
    if (!tb_memory_fits(bytes) && account.make_room)
        account.make_room(account.ctx, bytes);
    return tb_memory_fits(bytes);
}

void tb_memory_set(tb_memory_share_t *share, size_t bytes) {
    account.used += bytes - share->bytes;
    account.used_for[share->use] += bytes - share->bytes;
    share->bytes = bytes;
    if (account.is_shared && share->client[0] && share->use != TB_MEMORY_IDLE_HISTORIES)
        tb_holding_set(&share->holding, &account.clients, tb_str(share->client), bytes);
    else
        tb_holding_drop(&share->holding);
}

void tb_memory_set_client(tb_memory_share_t *share, tb_str_t client) {
    tb_str_copy(share->client, sizeof share->client, client);
    tb_memory_set(share, share->bytes);
}
