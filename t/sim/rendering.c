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

/* What was said, without the lines in brackets that the engine adds. Returns how many. */
static size_t read_items(const tb_assignment_t *assignment, item_t *items) {
    size_t count = 0;
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        tb_str_t text = text_of(msg);
        if (msg->role == TB_ASSISTANT && tb_str_take_end(&text, "[No answer.]"))
            text = TB_STR(""); /* It stands for an empty answer. */
        if (msg->role == TB_ASSISTANT && tb_str_starts(text, "["))
            text = tb_str_skip(text, sizeof "[x]: " - 1);
        if (!tb_str_starts(text, "["))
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

static void check_messages(const history_t *history, const tb_assignment_t *assignment) {
    tb_pool_t *pool = tb_pool_new();
    item_t *sent = TB_NEW(pool, item_t, assignment->message_count);
    const size_t count = read_items(assignment, sent);
    const bool is_cut = tb_str_starts(text_of(assignment->messages), "[Earlier");
    SIM_CHECK(!is_cut || history->has_window, "the window has moved, but the log does not say so");
    SIM_CHECK(is_cut ? count <= history->count : count == history->count,
              "%zu messages are sent, but the synced history has %zu", count, history->count);
    SIM_CHECK(count >= history->turns[history->last_turn].start->start.messages,
              "the turn's own messages are not all sent");
    SIM_CHECK(history->last->type != TB_RECORD_WINDOW || count - history->last->window_keeps <= 1,
              "the window is not where the log says");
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
    const prompt_t prompt = history_prompt(history);
    SIM_CHECK(tb_str_eq(assignment->system, prompt.system),
              "the system prompt is \"%.*s\", but the log has \"%.*s\"", TB_FMT(assignment->system),
              TB_FMT(prompt.system));
    SIM_CHECK(tb_str_eq(assignment->tool_count ? assignment->tools->name : TB_STR(""), prompt.tool),
              "the tools are not those of the log");
}
