#include "conversation/window.h"

/* The sums over a run of messages. */
typedef struct {
    size_t estimated_size, bytes, images, messages;
} totals_t;

static void add_entry(totals_t *totals, const tb_entry_t *entry) {
    totals->estimated_size += entry->estimated_size;
    totals->bytes += entry->json_size;
    totals->images += entry->images + entry->pdfs;
    totals->messages++;
}

/* The tokens that a request may have, or 0 if that is not known. The answer gets up to a quarter of
 * the context, and a twentieth is kept as a margin for the estimate's error. */
static uint64_t request_tokens_max(const tb_window_room_t *room) {
    const uint64_t context = room->context_tokens;
    const uint64_t answer = room->answer_tokens < context / 4 ? room->answer_tokens : context / 4;
    return context - answer - context / 20;
}

/* Whether the messages would fit if there were `times` as many. The size limit is not multiplied,
 * because it is already half of what a provider has refused. */
static bool fits(const tb_window_room_t *room, totals_t totals, size_t times) {
    if (totals.bytes * times + room->prompt_size > TB_WINDOW_BYTES_MAX ||
        totals.images * times > TB_WINDOW_IMAGES_MAX ||
        totals.messages * times > TB_WINDOW_MESSAGES_MAX)
        return false;
    if (room->size_limit && totals.estimated_size > room->size_limit)
        return false;
    const uint64_t tokens_max = request_tokens_max(room);
    const size_t size = room->prompt_size + totals.estimated_size * times;
    return tokens_max == 0 || tb_estimate_tokens(room->ratio, size) <= tokens_max;
}

/* Where a window may start. */
typedef struct {
    size_t last;      /* No window starts after this entry. */
    size_t last_user; /* The user's message that began the running tool loop, or 0. */
} starts_t;

static starts_t find_starts(const tb_entries_t *entries, size_t newest) {
    starts_t starts = {.last = newest};
    if (starts.last >= entries->count)
        starts.last = entries->count ? entries->count - 1 : 0;
    const size_t user = tb_entries_first_user_message(entries, starts.last);
    if (user > 0 && tb_entry_message(&entries->items[user])->role == TB_USER)
        starts.last_user = user;
    return starts;
}

static bool can_start(const tb_entries_t *entries, starts_t starts, size_t at) {
    if (at <= entries->window || at > starts.last)
        return false;
    const tb_role_t role = tb_entry_message(&entries->items[at])->role;
    return role == TB_USER || (role == TB_ASSISTANT && at > starts.last_user + 1);
}

bool tb_window_can_move(const tb_entries_t *entries, size_t newest) {
    const starts_t starts = find_starts(entries, newest);
    for (size_t at = starts.last; at > entries->window; at--)
        if (can_start(entries, starts, at))
            return true;
    return false;
}

/* A window that starts inside the tool loop is sent with the message that began the loop. */
static totals_t with_first_user_message(const tb_entries_t *entries, starts_t starts, size_t at,
                                        totals_t totals) {
    if (at > starts.last_user)
        add_entry(&totals, &entries->items[starts.last_user]);
    return totals;
}

static bool window_fits(const tb_entries_t *entries, starts_t starts,
                        const tb_window_room_t *room) {
    totals_t totals = {0};
    for (size_t at = entries->window; at < entries->count; at++)
        add_entry(&totals, &entries->items[at]);
    return fits(room, with_first_user_message(entries, starts, entries->window, totals), 1);
}

size_t tb_window_plan(const tb_entries_t *entries, size_t newest, const tb_window_room_t *room) {
    const starts_t starts = find_starts(entries, newest);
    if (entries->count == 0 || window_fits(entries, starts, room))
        return 0;
    /* The smallest window is taken even if it does not fit; a larger one only if it fits twice. */
    totals_t totals = {0};
    size_t keeps = 0;
    for (size_t at = entries->count; at-- > entries->window;) {
        add_entry(&totals, &entries->items[at]);
        if (can_start(entries, starts, at) &&
            (keeps == 0 || fits(room, with_first_user_message(entries, starts, at, totals), 2)))
            keeps = entries->count - at;
    }
    return keeps;
}

uint64_t tb_window_passes_oversized(const tb_entries_t *entries, size_t window,
                                    uint64_t last_answer, uint64_t submission_turn) {
    size_t answered_size = 0, unanswered_size = 0;
    uint64_t last_turn = 0;
    for (const tb_entry_t *entry = entries->items; entry < entries->items + window; entry++) {
        if (entry->number <= last_answer) {
            answered_size += entry->estimated_size;
        } else if (entry->record->turn > 0 && entry->record->turn < submission_turn) {
            unanswered_size += entry->estimated_size;
            last_turn = entry->record->turn;
        }
    }
    return answered_size > 0 && unanswered_size > answered_size ? last_turn + 1 : 0;
}
