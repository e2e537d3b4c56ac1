#include "conversation/window.h"

#include "history/limits.h"

/* What a stretch of messages amounts to. */
typedef struct {
    size_t weight, bytes, images, messages;
} load_t;

static void add_entry(load_t *load, const tb_entry_t *entry) {
    load->weight += entry->weight;
    load->bytes += entry->json_size;
    load->images += entry->images;
    load->messages++;
}

/* 0 if the context's size is not known. The answer needs room too, and the estimate a margin. */
static uint64_t prompt_tokens(const tb_history_t *conversation, const tb_model_t *model) {
    const tb_record_t *full = conversation->full_turn;
    uint64_t context = model->context_tokens;
    if (context == 0 && full && tb_str_is(full->start.model, model->name))
        context = conversation->full_tokens;
    const uint64_t answer = model->max_tokens ? model->max_tokens : TB_MAX_TOKENS_DEFAULT;
    return context - (answer < context / 4 ? answer : context / 4) - context / 20;
}

/* Whether the messages take at most one in `parts` of the room that there is for them. */
static bool fits(const tb_history_t *conversation, const tb_model_t *model, size_t setup,
                 load_t load, size_t parts) {
    if (load.bytes * parts + setup > TB_WINDOW_BYTES_MAX ||
        load.images * parts > TB_WINDOW_IMAGES_MAX ||
        load.messages * parts > TB_WINDOW_MESSAGES_MAX)
        return false;
    if (conversation->wanted_weight && load.weight > conversation->wanted_weight)
        return false;
    const uint64_t room = prompt_tokens(conversation, model);
    return room == 0 || tb_scale_tokens(conversation->scale, setup + load.weight * parts) <= room;
}

/* The window may start at a user's message, up to the latest attempt's first. A tool loop can
 * outgrow any context, so in the last exchange it may also start at one of the later answers. */
typedef struct {
    size_t last, last_user;
} starts_t;

static starts_t find_starts(const tb_history_t *conversation) {
    starts_t starts = {.last = conversation->attempt_at};
    if (starts.last >= conversation->count)
        starts.last = conversation->count ? conversation->count - 1 : 0;
    const size_t opener = tb_history_first_user_message(conversation, starts.last);
    if (opener > 0 && tb_entry_message(&conversation->entries[opener])->role == TB_USER)
        starts.last_user = opener;
    return starts;
}

static bool can_start(const tb_history_t *conversation, starts_t starts, size_t at) {
    if (at <= conversation->window || at > starts.last)
        return false;
    const tb_role_t role = tb_entry_message(&conversation->entries[at])->role;
    return role == TB_USER || (role == TB_ASSISTANT && at > starts.last_user + 1);
}

bool tb_window_can_move(const tb_history_t *conversation) {
    const starts_t starts = find_starts(conversation);
    for (size_t at = starts.last; at > conversation->window; at--)
        if (can_start(conversation, starts, at))
            return true;
    return false;
}

/* A window that starts inside the last exchange is sent with the message that opened that. */
static load_t with_opener(const tb_history_t *conversation, starts_t starts, size_t at,
                          load_t load) {
    if (at > starts.last_user)
        add_entry(&load, &conversation->entries[starts.last_user]);
    return load;
}

/* How many of the newest messages should remain, or 0 to leave the window as it is. */
static size_t count_kept(const tb_history_t *conversation, const tb_model_t *model) {
    const starts_t starts = find_starts(conversation);
    const size_t setup = tb_weigh_setup(tb_history_prompt(conversation));
    load_t load = {0};
    for (size_t at = conversation->window; at < conversation->count; at++)
        add_entry(&load, &conversation->entries[at]);
    if (conversation->count == 0 ||
        fits(conversation, model, setup,
             with_opener(conversation, starts, conversation->window, load), 1))
        return 0;
    load = (load_t){0};
    size_t keep = 0;
    for (size_t at = conversation->count; at-- > conversation->window;) {
        add_entry(&load, &conversation->entries[at]);
        if (can_start(conversation, starts, at) &&
            (keep == 0 ||
             fits(conversation, model, setup, with_opener(conversation, starts, at, load), 2)))
            keep = conversation->count - at;
    }
    return keep;
}

/* To pass an oversized message that an earlier turn left unanswered would cost all the history
 * before it. Returns the first turn after such messages, or 0 if the move passes none. */
static uint64_t turn_after_oversized(const tb_history_t *conversation, size_t start) {
    size_t answered = 0, passed = 0;
    uint64_t last = 0;
    for (size_t i = 0; i < start; i++) {
        const tb_entry_t *entry = &conversation->entries[i];
        if (i < conversation->answered) {
            answered += entry->weight;
        } else if (entry->record->turn > 0 && entry->record->turn < conversation->attempt) {
            passed += entry->weight;
            last = entry->record->turn;
        }
    }
    return answered > 0 && passed > answered && !tb_turn_routes(conversation->latest) ? last + 1
                                                                                      : 0;
}

tb_record_t *tb_window_plan(const tb_history_t *conversation, const tb_model_t *model) {
    const size_t keeps = count_kept(conversation, model);
    if (keeps == 0)
        return NULL;
    const uint64_t until = turn_after_oversized(conversation, conversation->count - keeps);
    tb_record_t *record =
        tb_record_new(until ? TB_RECORD_DROPPED : TB_RECORD_WINDOW, conversation->latest->turn);
    if (until)
        record->dropped.until = until;
    else
        record->window_keeps = keeps;
    return record;
}
