/* Whether an assignment is the rendering of what is on disk. */
#include "model.h"

static void check_shape(const tb_assignment_t *assignment) {
    const tb_message_t *msg = assignment->messages, *end = msg + assignment->message_count;
    SIM_CHECK(msg < end && msg->role == TB_USER && end[-1].role != TB_ASSISTANT,
              "a prompt must start with the user, and must not end with the assistant");
    while (msg < end) {
        const tb_message_t *caller = msg++;
        SIM_CHECK(caller->role != TB_TOOL, "a result has no call");
        for (size_t i = 0; i < caller->call_count; i++, msg++)
            SIM_CHECK(msg < end && tb_str_eq(msg->call_id, caller->calls[i].id),
                      "a call is not followed by its result");
    }
}

static bool is_note(tb_str_t text) {
    return tb_str_starts(text, "[") || tb_str_has(text, "output was left out") ||
           tb_str_has(text, "It was too long");
}

static bool has_note(const tb_assignment_t *assignment, const char *words) {
    for (size_t i = 0; i < assignment->message_count; i++)
        if (tb_str_has(text_of(&assignment->messages[i]), words))
            return true;
    return false;
}

/* What was said, without the notes that the engine adds. Returns how many. */
static size_t read_items(const tb_assignment_t *assignment, item_t *items) {
    size_t count = 0;
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        tb_str_t text = text_of(msg);
        if (msg->role == TB_ASSISTANT && tb_str_take_end(&text, "[No answer.]"))
            text = TB_STR(""); /* It stands for an empty answer. */
        if (msg->role == TB_ASSISTANT && tb_str_starts(text, "["))
            text = tb_str_skip(text, sizeof "[x]: " - 1);
        if (!is_note(text))
            items[count++] = (item_t){msg->block_count > 1 ? TB_TOOL : msg->role, .text = text};
    }
    return count;
}

static bool is_same(const item_t *a, const item_t *b) {
    return a->role == b->role && tb_str_eq(a->text, b->text);
}

/* Only results may have moved, since they go next to their calls. */
static bool match(tb_pool_t *pool, const item_t *stored, const item_t *sent, size_t count) {
    bool *used = TB_NEW(pool, bool, count);
    size_t first = 0;
    for (const item_t *item = stored; item < stored + count; item++) {
        while (used[first])
            first++;
        size_t at = first;
        while (at < count && (used[at] || (item->role == TB_TOOL ? !is_same(item, &sent[at])
                                                                 : sent[at].role == TB_TOOL)))
            at++;
        if (at == count || !is_same(item, &sent[at]))
            return false;
        used[at] = true;
    }
    return true;
}

/* The newest messages, perhaps after the user's message that began their tool loop. */
static bool is_window(tb_pool_t *pool, const history_t *history, const item_t *sent, size_t count) {
    const item_t *from = history->items + history->count - count;
    if (match(pool, from, sent, count))
        return true;
    const item_t *first_user = from;
    while (first_user > history->items && first_user->role != TB_USER)
        first_user--;
    return is_same(first_user, sent) && match(pool, from + 1, sent + 1, count - 1);
}

/* Counts only the items that must be sent, which all of an assignment's are. */
static size_t count_equal(const item_t *items, size_t count, const item_t *item) {
    size_t equal = 0;
    for (size_t i = 0; i < count; i++)
        equal += !items[i].may_be_left_out && is_same(item, &items[i]);
    return equal;
}

/* The history without the messages that the log allows to be left out, and that are not sent. A
 * text may occur twice, so all but results, which may have moved, are compared by position. */
static history_t without_left_out(tb_pool_t *pool, const history_t *history, const item_t *sent,
                                  size_t count, bool is_cut) {
    history_t shown = *history;
    item_t *end = TB_NEW(pool, item_t, history->count) + history->count;
    shown.items = end;
    size_t unmatched = count;
    for (const item_t *item = history->items + history->count; item-- > history->items;) {
        while (unmatched > 0 && sent[unmatched - 1].role == TB_TOOL)
            unmatched--;
        const bool is_next = unmatched > 0 && is_same(item, &sent[unmatched - 1]);
        unmatched -= is_next;
        const size_t newer = (size_t)(end - shown.items), before = (size_t)(item - history->items);
        const size_t room = newer < count ? count - newer - 1 : 0;
        const size_t older = is_cut && room < before ? room : before; /* Those in the window. */
        if (is_next || !item->may_be_left_out ||
            (item->role == TB_TOOL &&
             count_equal(sent, count, item) >
                 count_equal(shown.items, newer, item) + count_equal(item - older, older, item)))
            *--shown.items = (item_t){item->role, item->text, .turn = item->turn};
    }
    shown.count = (size_t)(end - shown.items);
    return shown;
}

static void check_messages(const history_t *whole, const tb_assignment_t *assignment) {
    tb_pool_t *pool = tb_pool_new();
    item_t *sent = TB_NEW(pool, item_t, assignment->message_count);
    const size_t count = read_items(assignment, sent);
    const bool is_cut = tb_str_starts(text_of(assignment->messages), "[Earlier");
    const history_t shown = without_left_out(pool, whole, sent, count, is_cut), *history = &shown;
    const tb_record_t *last = history->last;
    const size_t keeps = last->type == TB_RECORD_WINDOW    ? last->window_keeps
                         : last->type == TB_RECORD_CUTBACK ? last->cutback.keeps
                                                           : 0;
    SIM_CHECK(!is_cut || history->has_window, "the window has moved, but the log does not say so");
    SIM_CHECK(is_cut ? count <= history->count : count == history->count,
              "%zu messages are sent, but the synced history has %zu", count, history->count);
    SIM_CHECK(count >= history->turns[history->last_turn].start->start.messages,
              "the turn's own messages are not all sent");
    SIM_CHECK(keeps == 0 || (count <= keeps + 1 && is_cut), "the window is not where the log says");
    SIM_CHECK(is_cut || shown.count == whole->count || has_note(assignment, "left out") ||
                  has_note(assignment, "too long"),
              "the model is not told that messages are left out");
    SIM_CHECK(is_cut ? is_window(pool, history, sent, count)
                     : match(pool, history->items, sent, count),
              "the messages that are sent are not those of the synced history");
    /* A request that the window has cut through is added again whole. */
    for (size_t i = 0; i < count; i++)
        for (size_t j = is_cut; tb_str_starts(sent[i].text, "k") && j < i; j++)
            SIM_CHECK(!is_same(&sent[i], &sent[j]), "%.*s is doubled in spite of its request id",
                      TB_FMT(sent[i].text));
    tb_pool_free(pool);
}

void rendering_check(const history_t *history, const tb_assignment_t *assignment) {
    check_shape(assignment);
    check_messages(history, assignment);
    if (has_note(assignment, "[The newest system prompt")) {
        SIM_CHECK(history->has_refused_prompt,
                  "the prompt is left out, but the log does not say so");
        return;
    }
    const prompt_t prompt = history_prompt(history);
    SIM_CHECK(tb_str_eq(assignment->system, prompt.system),
              "the system prompt is \"%.*s\", but the log has \"%.*s\"", TB_FMT(assignment->system),
              TB_FMT(prompt.system));
    SIM_CHECK(tb_str_eq(assignment->tool_count ? assignment->tools->name : TB_STR(""), prompt.tool),
              "the tools are not those of the log");
}
