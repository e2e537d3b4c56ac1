/* Counts how much of one limited thing each holder has, so that the limit can be shared fairly. A
 * holder is a client or, for a connection that has shown no token, a network address.
 *
 * The rule is that a holder may take more only while it has at most nine times what would be left.
 * So one client alone can use nine tenths of a limit, and a newcomer always finds room. Clients
 * that all want more end up with equal parts, because the one that has least is served first.
 * Network switches share their buffers in this way, and call it a dynamic threshold. */
#pragma once

#include "core/client_name.h"
#include "core/list.h"
#include "core/map.h"

#define TB_SHARE_PARTS 10 /* One holder may have all but one of so many parts. */

typedef struct tb_holder tb_holder_t;

/* Starts as zeros, and needs no freeing once each of its holdings has been dropped. */
typedef struct {
    tb_map_t by_name;
    tb_list_t holders; /* Those that hold anything. */
    size_t total;
} tb_shares_t;

/* What one turn, call or connection holds, as part of its own object. Starts as zeros. */
typedef struct {
    tb_link_t link;
    tb_holder_t *holder; /* NULL while it holds nothing. */
    size_t amount;
} tb_holding_t;

/* Replaces what it held before, here or in other shares. It becomes the newest of holder `name`. */
void tb_holding_set(tb_holding_t *holding, tb_shares_t *shares, tb_str_t name, size_t amount);
void tb_holding_drop(tb_holding_t *holding);
tb_str_t tb_holding_holder(const tb_holding_t *holding); /* It must hold something. */

size_t tb_shares_held_by(const tb_shares_t *shares, tb_str_t name);
size_t tb_shares_largest(const tb_shares_t *shares); /* The most that one holder has. */
/* The rule, for a holder that has `held`. `left` is what would be free afterwards. */
bool tb_share_allows(size_t held, size_t left);
/* The same for one more of `limit` things, of which `used` are taken. */
bool tb_shares_allow_one(const tb_shares_t *shares, tb_str_t holder, size_t used, size_t limit);

/* These two return NULL if nothing is held. */

/* What to give up when room is needed: the oldest holding of the holder that has most. */
tb_holding_t *tb_shares_oldest_of_largest(const tb_shares_t *shares);
/* What to serve next: the oldest holding of the holder in `waiting` that has least in `served`.
 * Among equals, it is the holder that was served least recently. */
tb_holding_t *tb_shares_next_in_line(const tb_shares_t *waiting, const tb_shares_t *served);
/* Moves a waiting holding to `served`, and its holder to the end of the line. Accepts an empty one.
 */
void tb_holding_serve(tb_holding_t *holding, tb_shares_t *served);
