#include "core/shares.h"

#include <stdint.h>
#include <stdlib.h>

struct tb_holder {
    char name[TB_CLIENT_NAME_SIZE];
    tb_shares_t *shares;
    tb_link_t link;
    tb_list_t holdings; /* The oldest first. */
    size_t amount;
};

#define HOLDER_AT(at) TB_OWNER(at, tb_holder_t, link)

static tb_holder_t *find_holder(const tb_shares_t *shares, tb_str_t name) {
    char key[TB_CLIENT_NAME_SIZE];
    tb_str_copy(key, sizeof key, name);
    return tb_map_get(&shares->by_name, key);
}

static tb_holder_t *need_holder(tb_shares_t *shares, tb_str_t name) {
    tb_holder_t *holder = find_holder(shares, name);
    if (holder)
        return holder;
    if (!tb_map_any(&shares->by_name))
        tb_list_init(&shares->holders);
    holder = tb_alloc(sizeof *holder);
    tb_str_copy(holder->name, sizeof holder->name, name);
    holder->shares = shares;
    tb_list_init(&holder->holdings);
    tb_map_add(&shares->by_name, holder);
    tb_list_append(&shares->holders, &holder->link);
    return holder;
}

static void detach(tb_holding_t *holding) {
    holding->holder->amount -= holding->amount;
    holding->holder->shares->total -= holding->amount;
    tb_list_remove(&holding->link);
    *holding = (tb_holding_t){0};
}

void tb_holding_drop(tb_holding_t *holding) {
    tb_holder_t *holder = holding->holder;
    if (!holder)
        return;
    detach(holding);
    if (holder->amount > 0)
        return;
    tb_map_remove(&holder->shares->by_name, holder);
    tb_list_remove(&holder->link);
    free(holder);
}

void tb_holding_set(tb_holding_t *holding, tb_shares_t *shares, tb_str_t name, size_t amount) {
    tb_holder_t *holder = holding->holder;
    if (amount > 0 && holder && holder->shares == shares && tb_str_is(name, holder->name)) {
        detach(holding);
    } else {
        tb_holding_drop(holding);
        if (amount == 0)
            return;
        holder = need_holder(shares, name);
    }
    *holding = (tb_holding_t){.holder = holder, .amount = amount};
    tb_list_append(&holder->holdings, &holding->link);
    holder->amount += amount;
    shares->total += amount;
}

tb_str_t tb_holding_holder(const tb_holding_t *holding) {
    return tb_str(holding->holder->name);
}

size_t tb_shares_held_by(const tb_shares_t *shares, tb_str_t name) {
    const tb_holder_t *holder = find_holder(shares, name);
    return holder ? holder->amount : 0;
}

bool tb_share_allows(size_t held, size_t left) {
    return left > SIZE_MAX / TB_SHARE_PARTS || held <= (TB_SHARE_PARTS - 1) * left;
}

bool tb_shares_allow_one(const tb_shares_t *shares, tb_str_t holder, size_t used, size_t limit) {
    return used < limit && tb_share_allows(tb_shares_held_by(shares, holder), limit - used - 1);
}

static const tb_holder_t *find_largest(const tb_shares_t *shares) {
    if (shares->total == 0)
        return NULL;
    const tb_holder_t *largest = NULL;
    TB_LIST_EACH (link, &shares->holders)
        if (!largest || HOLDER_AT(link)->amount > largest->amount)
            largest = HOLDER_AT(link);
    return largest;
}

size_t tb_shares_largest(const tb_shares_t *shares) {
    const tb_holder_t *largest = find_largest(shares);
    return largest ? largest->amount : 0;
}

static tb_holding_t *oldest_of(const tb_holder_t *holder) {
    return holder ? TB_OWNER(tb_list_first(&holder->holdings), tb_holding_t, link) : NULL;
}

tb_holding_t *tb_shares_oldest_of_largest(const tb_shares_t *shares) {
    return oldest_of(find_largest(shares));
}

tb_holding_t *tb_shares_next_in_line(const tb_shares_t *waiting, const tb_shares_t *served) {
    if (waiting->total == 0)
        return NULL;
    const tb_holder_t *next = NULL;
    size_t least = SIZE_MAX;
    TB_LIST_EACH (link, &waiting->holders) {
        const size_t has = tb_shares_held_by(served, tb_str(HOLDER_AT(link)->name));
        if (has < least) {
            next = HOLDER_AT(link);
            least = has;
        }
        if (least == 0)
            break;
    }
    return oldest_of(next);
}

void tb_holding_serve(tb_holding_t *holding, tb_shares_t *served) {
    tb_holder_t *holder = holding->holder;
    if (!holder)
        return;
    tb_list_remove(&holder->link);
    tb_list_append(&holder->shares->holders, &holder->link);
    char name[TB_CLIENT_NAME_SIZE]; /* A copy, since the move may free the holder. */
    memcpy(name, holder->name, sizeof name);
    tb_holding_set(holding, served, tb_str(name), holding->amount);
}
