/* An agent that relays its turns may change its past, and may keep several histories in one
 * conversation. This module remembers the newest request of each such branch, and finds the branch
 * that the next request continues or departs from. Messages are compared by their meaning, so a
 * string equals one text block, and a call's input may be spelled afresh. */
#pragma once

#include "core/crypto.h"
#include "history/ranges.h"
#include "history/relay.h"

typedef struct tb_branches tb_branches_t;

/* The history of one request. */
typedef struct {
    uint64_t turn;
    tb_numbers_t messages; /* From tb_branches_number. */
    tb_hash_t system, tools;
} tb_branch_t;

tb_branches_t *tb_branches_new(void);
void tb_branches_free(tb_branches_t *branches);

/* Copies the message if it is new. Messages that mean the same get the same number. No two numbers
 * are neighbours, so that tb_ranges_find finds only copies. */
uint64_t tb_branches_number(tb_branches_t *branches, const tb_sent_message_t *sent);
/* The number that stands for the messages of a piece which is not read, and the way back. */
#define TB_FIRST_UNREAD ((uint64_t)1 << 60)
#define TB_UNREAD_MESSAGE(piece) (TB_FIRST_UNREAD + 2 * (piece))
#define TB_UNREAD_PIECE(number) (((number)-TB_FIRST_UNREAD) / 2)
/* NULL for such a number. */
const tb_sent_message_t *tb_branches_message(const tb_branches_t *branches, uint64_t number);

/* The branch that has most in common with `messages`, or NULL if none has any of them. `shared`
 * gets the number of messages with which both start. Valid until the next tb_branches_add. */
const tb_branch_t *tb_branches_nearest(tb_branches_t *branches, tb_numbers_t messages,
                                       size_t *shared);
/* Takes over the branch's messages. It replaces `continued`, which may be NULL. */
void tb_branches_add(tb_branches_t *branches, tb_branch_t branch, const tb_branch_t *continued);
bool tb_branches_is_empty(const tb_branches_t *branches);
