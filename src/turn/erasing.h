/* The turns' part in an erasure. While a conversation is being erased it takes no turn, and its
 * open turns are stopped. They end as cancelled turns do, so they are charged, but their agents get
 * the error TB_ERASED_CODE.
 *
 * An agent that was running a tool will still bring its result. That would begin the conversation
 * afresh with a part of the old one, so the latest erased names are remembered. */
#pragma once

#include "history/erasure.h"
#include "turn/turn.h"

#define TB_ERASED_NAMES_KEPT 256

static inline tb_turn_error_t tb_erased_error(void) {
    return tb_own_error(TB_ERASED_CODE, TB_ERROR_OTHER, TB_ERASED_TEXT);
}

/* Part of the caller's own object. */
typedef struct {
    char conversation[TB_CONVERSATION_SIZE];
    tb_link_t link; /* tb_list_remove lets the conversation take turns again. */
} tb_erasing_t;

void tb_turns_begin_erasing(tb_turns_t *turns, tb_erasing_t *erasing);
bool tb_turns_are_erasing(const tb_turns_t *turns, const char *conversation);
bool tb_turns_have_erased(const tb_turns_t *turns, const char *conversation); /* Lately. */
uint64_t tb_turns_erasure_count(const tb_turns_t *turns); /* Of those that have begun. */
