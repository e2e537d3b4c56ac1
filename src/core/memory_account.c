#include "core/memory_account.h"

#include <stdint.h>

static struct {
    size_t limit, used, used_for[TB_MEMORY_USES];
    void (*make_room)(void *ctx, size_t bytes);
    void *ctx;
} account = {.limit = SIZE_MAX};

void tb_memory_set_limit(size_t bytes) {
    account.limit = bytes;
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

bool tb_memory_make_room(size_t bytes) {
    if (!tb_memory_fits(bytes) && account.make_room)
        account.make_room(account.ctx, bytes);
    return tb_memory_fits(bytes);
}

void tb_memory_set(tb_memory_share_t *share, size_t bytes) {
    account.used += bytes - share->bytes;
    account.used_for[share->use] += bytes - share->bytes;
    share->bytes = bytes;
}
