#include "store/answer_shares.h"

#include "core/map.h"
#include "store/answer_line.h"

typedef struct share {
    char client[TB_CLIENT_NAME_SIZE];
    size_t bytes;
    struct share *next;
} share_t;

struct tb_answer_shares {
    tb_pool_t *pool;
    tb_map_t by_client;
    share_t *first;
    size_t bytes_each; /* The most that one client keeps. */
};

tb_answer_shares_t *tb_answer_shares_new(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_answer_shares_t *shares = TB_NEW(pool, tb_answer_shares_t, 1);
    shares->pool = pool;
    return shares;
}

void tb_answer_shares_free(tb_answer_shares_t *shares) {
    tb_map_clear(&shares->by_client);
    tb_pool_free(shares->pool);
}

static share_t *need_share(tb_answer_shares_t *shares, tb_str_t line) {
    char client[TB_CLIENT_NAME_SIZE];
    tb_str_copy(client, sizeof client, tb_answer_line_client(line));
    share_t *share = tb_map_get(&shares->by_client, client);
    if (share)
        return share;
    share = TB_NEW(shares->pool, share_t, 1);
    memcpy(share->client, client, sizeof client);
    share->next = shares->first;
    shares->first = share;
    tb_map_add(&shares->by_client, share);
    return share;
}

void tb_answer_shares_count(tb_answer_shares_t *shares, tb_str_t line) {
    need_share(shares, line)->bytes += line.len + 1;
}

static size_t total_with(const tb_answer_shares_t *shares, size_t bytes_each) {
    size_t total = 0;
    for (const share_t *share = shares->first; share; share = share->next)
        total += share->bytes < bytes_each ? share->bytes : bytes_each;
    return total;
}

void tb_answer_shares_divide(tb_answer_shares_t *shares, size_t bytes_to_keep) {
    size_t fits = 0, too_much = bytes_to_keep + 1;
    while (too_much - fits > 1) {
        const size_t middle = fits + (too_much - fits) / 2;
        if (total_with(shares, middle) <= bytes_to_keep)
            fits = middle;
        else
            too_much = middle;
    }
    shares->bytes_each = fits;
}

bool tb_answer_shares_keep(tb_answer_shares_t *shares, tb_str_t line) {
    share_t *share = need_share(shares, line);
    if (share->bytes <= shares->bytes_each)
        return true;
    share->bytes -= line.len + 1;
    return false;
}
