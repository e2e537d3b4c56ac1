#include "transcript/branches.h"

#include "core/map.h"
#include "history/meaning.h"

#include <stdlib.h>

#define UNREAD_SLOTS 65536
#define BRANCHES_MAX 256 /* The one that has rested longest is forgotten. */

typedef struct {
    tb_hash_t hash;
    uint64_t number;
    uint64_t search; /* The latest search whose history had this message. */
    tb_sent_message_t sent;
} message_t;

struct tb_branches {
    tb_pool_t *pool;
    tb_map_t by_meaning;
    message_t **messages; /* A message's number is twice its place here. */
    size_t message_count, message_capacity;
    uint64_t search;
    /* As `search` of a message, for those that are not read. Two may share a slot, which only makes
     * a branch seem a little more alike. NULL until it is needed. */
    uint64_t *unread_searches;
    tb_branch_t items[BRANCHES_MAX]; /* The newest is last. */
    size_t count;
};

tb_branches_t *tb_branches_new(void) {
    tb_pool_t *pool = tb_pool_new();
    tb_branches_t *branches = TB_NEW(pool, tb_branches_t, 1);
    branches->pool = pool;
    return branches;
}

void tb_branches_free(tb_branches_t *branches) {
    tb_map_clear(&branches->by_meaning);
    free(branches->messages);
    for (size_t i = 0; i < branches->count; i++)
        free(branches->items[i].messages.items);
    tb_pool_free(branches->pool);
}

/* ---- Messages ---- */

static tb_hash_t hash_meaning(const tb_sent_message_t *sent) {
    const tb_message_t *msg = &sent->msg;
    tb_buf_t out = {0};
    tb_buf_printf(&out, "%d %d %d ", (int)msg->role, sent->is_system, msg->is_error);
    tb_meaning_add_exact(&out, msg->call_id);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        const tb_str_t data = tb_str_trim(block->data);
        if (block->type != TB_TEXT) {
            tb_buf_puts(&out, "other");
            tb_meaning_add_json(&out, data);
        } else if (data.len > 0) {
            tb_meaning_add_exact(&out, data);
        }
    }
    for (size_t i = 0; i < msg->call_count; i++) {
        tb_buf_puts(&out, "call");
        tb_meaning_add_exact(&out, msg->calls[i].id);
        tb_meaning_add_exact(&out, msg->calls[i].name);
        tb_meaning_add_json(&out, msg->calls[i].input);
    }
    const tb_hash_t hash = tb_sha256(tb_buf_str(&out));
    tb_buf_free(&out);
    return hash;
}

uint64_t tb_branches_number(tb_branches_t *branches, const tb_sent_message_t *sent) {
    const tb_hash_t hash = hash_meaning(sent);
    message_t *message = tb_map_get(&branches->by_meaning, hash.hex);
    if (message)
        return message->number;
    message = TB_NEW(branches->pool, message_t, 1);
    *message = (message_t){
        hash, 2 * branches->message_count,
        .sent = {tb_message_copy(branches->pool, &sent->msg), .is_system = sent->is_system}};
    tb_map_add(&branches->by_meaning, message);
    branches->messages = tb_grow(branches->messages, branches->message_count,
                                 &branches->message_capacity, sizeof(message_t *));
    branches->messages[branches->message_count++] = message;
    return message->number;
}

static message_t *message_of(const tb_branches_t *branches, uint64_t number) {
    return branches->messages[number / 2];
}

const tb_sent_message_t *tb_branches_message(const tb_branches_t *branches, uint64_t number) {
    return number < TB_FIRST_UNREAD ? &message_of(branches, number)->sent : NULL;
}

static uint64_t *search_of(tb_branches_t *branches, uint64_t number) {
    if (number < TB_FIRST_UNREAD)
        return &message_of(branches, number)->search;
    if (!branches->unread_searches)
        branches->unread_searches = TB_NEW(branches->pool, uint64_t, UNREAD_SLOTS);
    return &branches->unread_searches[TB_UNREAD_PIECE(number) % UNREAD_SLOTS];
}

/* ---- Branches ---- */

static size_t shared_start(tb_numbers_t a, tb_numbers_t b) {
    size_t count = 0;
    while (count < a.count && count < b.count && a.items[count] == b.items[count])
        count++;
    return count;
}

/* The branch with the longest shared start, if `messages` has all of that branch. */
static const tb_branch_t *find_continued(const tb_branches_t *branches, tb_numbers_t messages) {
    const tb_branch_t *continued = NULL;
    size_t longest = 0;
    for (size_t i = 0; i < branches->count; i++) {
        const tb_branch_t *branch = &branches->items[i];
        const size_t shared = shared_start(messages, branch->messages);
        if (shared > longest)
            continued = NULL;
        if (shared >= longest && shared == branch->messages.count)
            continued = branch;
        longest = shared > longest ? shared : longest;
    }
    return continued;
}

static const tb_branch_t *find_most_alike(tb_branches_t *branches, tb_numbers_t messages) {
    branches->search++;
    for (size_t i = 0; i < messages.count; i++)
        *search_of(branches, messages.items[i]) = branches->search;
    const tb_branch_t *best = NULL;
    size_t best_score = 1;
    for (size_t i = 0; i < branches->count; i++) {
        const tb_numbers_t theirs = branches->items[i].messages;
        size_t score = 0;
        for (size_t k = 0; k < theirs.count; k++)
            score += *search_of(branches, theirs.items[k]) == branches->search;
        /* A message that a branch repeats many times must not outweigh the rest. */
        score = (score < messages.count ? score : messages.count) + shared_start(messages, theirs);
        if (score >= best_score) {
            best = &branches->items[i];
            best_score = score;
        }
    }
    return best;
}

const tb_branch_t *tb_branches_nearest(tb_branches_t *branches, tb_numbers_t messages,
                                       size_t *shared) {
    const tb_branch_t *nearest = find_continued(branches, messages);
    if (!nearest)
        nearest = find_most_alike(branches, messages);
    *shared = nearest ? shared_start(messages, nearest->messages) : 0;
    return nearest;
}

void tb_branches_add(tb_branches_t *branches, tb_branch_t branch, const tb_branch_t *continued) {
    if (continued || branches->count == BRANCHES_MAX) {
        const size_t at = continued ? (size_t)(continued - branches->items) : 0;
        free(branches->items[at].messages.items);
        memmove(&branches->items[at], &branches->items[at + 1],
                (--branches->count - at) * sizeof branch);
    }
    branches->items[branches->count++] = branch;
}

bool tb_branches_is_empty(const tb_branches_t *branches) {
    return branches->count == 0;
}
