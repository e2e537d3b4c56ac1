/* The window: the newest messages of a history, which are the ones that are sent to a model.
 *
 * The window stays where it is for as long as its messages fit. Once they do not, it moves forward
 * until they take half of the room. It moves seldom and far because each move changes the start of
 * the request, and so loses the provider's prompt cache.
 *
 * A window starts at a user's message, and never after the first of the messages that are waiting
 * for an answer. A tool loop can outgrow any context. So within the loop that is running, the
 * window may also start at an answer; the user's message that began the loop is then sent too. */
#pragma once

#include "conversation/entry.h"
#include "conversation/estimate.h"

/* What every provider accepts in one request. */
#define TB_WINDOW_BYTES_MAX 28000000 /* 32 MB, less a margin. */
#define TB_WINDOW_IMAGES_MAX 100
#define TB_WINDOW_MESSAGES_MAX 50000

/* What limits one request, besides the fixed limits above. */
typedef struct {
    uint64_t context_tokens; /* The model's context, or 0 if that is not known. */
    uint64_t answer_tokens;  /* The most that the answer may take. */
    size_t size_limit;       /* For the estimated size of the messages, or 0 for none. */
    size_t prompt_size;      /* The estimated size of the system prompt and the tools. */
    tb_token_ratio_t ratio;
    /* A fallback's context may be small, so it limits only its own window, not the shared one. */
    bool is_fallback;
} tb_window_room_t;

/* In both functions, `newest` is the index of the first message that must stay in the window. */

/* How many of the newest messages to keep. Returns 0 if the window need not move, or cannot. */
size_t tb_window_plan(const tb_entries_t *entries, size_t newest, const tb_window_room_t *room);
bool tb_window_can_move(const tb_entries_t *entries, size_t newest);
/* An earlier turn may have left an oversized message unanswered. To move the window past that
 * message would lose all the history before it, so it is better to go without the message. Returns
 * the first turn after such messages, or 0 if a window that starts at index `window` passes none.
 * `last_answer` is an entry's number. The messages of turn `submission_turn` and later stay. */
uint64_t tb_window_passes_oversized(const tb_entries_t *entries, size_t window,
                                    uint64_t last_answer, uint64_t submission_turn);
