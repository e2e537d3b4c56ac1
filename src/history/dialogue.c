#include "history/dialogue.h"

#include "core/map.h"

typedef struct {
    tb_pool_t *pool;
    const tb_dialogue_item_t *items;
    size_t item_count;
    bool *placed; /* For each item: true if it is a result that now follows its call. */
    tb_map_t call_ids;
    tb_message_t *messages;
    size_t count;
} dialogue_t;

static void add_text(tb_message_t *msg, tb_str_t text) {
    msg->blocks[msg->block_count++] = (tb_block_t){TB_TEXT, .data = text};
}

/* Appends an empty message, with room for that many blocks. */
static tb_message_t *add_message(dialogue_t *dialogue, tb_role_t role, size_t blocks) {
    tb_message_t *msg = &dialogue->messages[dialogue->count++];
    *msg = (tb_message_t){role, .blocks = TB_NEW(dialogue->pool, tb_block_t, blocks)};
    return msg;
}

static void add_blocks(tb_message_t *msg, const tb_message_t *from) {
    for (size_t i = 0; i < from->block_count; i++)
        msg->blocks[msg->block_count++] = from->blocks[i];
}

static tb_message_t *add_copy(dialogue_t *dialogue, const tb_message_t *from,
                              const char *if_empty) {
    tb_message_t *msg = add_message(dialogue, from->role, from->block_count + 1);
    add_blocks(msg, from);
    if (msg->block_count == 0 && if_empty)
        add_text(msg, tb_str(if_empty));
    return msg;
}

/* A result that came late, twice or for no call is shown as a user's message. */
static void add_stray_result(dialogue_t *dialogue, const tb_message_t *result) {
    tb_message_t *msg = add_message(dialogue, TB_USER, result->block_count + 1);
    add_text(msg, tb_pool_printf(dialogue->pool, "[%s of tool call %.*s]",
                                 result->is_error ? "Error" : "Result", TB_FMT(result->call_id)));
    add_blocks(msg, result);
}

/* Servers that number their calls use the same ids in every answer. */
static tb_str_t unique_id(dialogue_t *dialogue, tb_str_t id) {
    tb_str_t unique = id;
    while (!*unique.ptr || tb_map_get(&dialogue->call_ids, unique.ptr))
        unique = tb_pool_printf(dialogue->pool, "%s_%zu", unique.ptr, dialogue->count);
    tb_map_add(&dialogue->call_ids, (char *)unique.ptr);
    return unique;
}

/* Finds the result of a call. The search ends at the next answer. It also ends where a request was
 * sent without the result, because the model has then been told that no result came. */
static const tb_message_t *take_result(dialogue_t *dialogue, size_t call_at, tb_str_t id) {
    const tb_dialogue_item_t *items = dialogue->items;
    for (size_t i = call_at + 1; i < dialogue->item_count && !items[i - 1].ended_a_request; i++) {
        const tb_message_t *msg = &items[i].msg;
        if (msg->role == TB_ASSISTANT)
            break;
        if (msg->role == TB_TOOL && !dialogue->placed[i] && tb_str_eq(msg->call_id, id)) {
            dialogue->placed[i] = true;
            return msg;
        }
    }
    return NULL;
}

static void add_result(dialogue_t *dialogue, const tb_message_t *result, tb_str_t id) {
    static const tb_message_t missing = {TB_TOOL, .is_error = true};
    tb_message_t *msg = result ? add_copy(dialogue, result, "[No output.]")
                               : add_copy(dialogue, &missing, "[No result came for this call.]");
    msg->call_id = id;
    msg->is_error = !result || result->is_error;
}

/* A model answers only after a user's message or a result. */
static void prompt_for_answer(dialogue_t *dialogue) {
    if (dialogue->count == 0 || dialogue->messages[dialogue->count - 1].role == TB_ASSISTANT)
        add_text(add_message(dialogue, TB_USER, 1), TB_STR("[Continue.]"));
}

/* Puts the agent's name before the text. The text may hold NULs, so printf cannot copy it. */
static tb_str_t with_agent_name(const dialogue_t *dialogue, tb_str_t agent, tb_str_t text) {
    const tb_str_t name = tb_pool_printf(dialogue->pool, "[%.*s]: ", TB_FMT(agent));
    char *joined = tb_pool_alloc_raw(dialogue->pool, name.len + text.len);
    memcpy(mempcpy(joined, name.ptr, name.len), text.ptr, text.len);
    return (tb_str_t){joined, name.len + text.len};
}

static void add_assistant(dialogue_t *dialogue, size_t at) {
    const tb_message_t *from = &dialogue->items[at].msg;
    if (dialogue->count == 0)
        prompt_for_answer(dialogue);
    tb_message_t *msg = add_copy(dialogue, from, from->call_count ? NULL : "[No answer.]");
    msg->provider_state = from->provider_state;
    if (from->agent.len > 0 && msg->block_count > 0)
        msg->blocks[0].data = with_agent_name(dialogue, from->agent, msg->blocks[0].data);
    msg->calls = TB_NEW(dialogue->pool, tb_tool_call_t, msg->call_count = from->call_count);
    for (size_t i = 0; i < from->call_count; i++) {
        msg->calls[i] = from->calls[i];
        msg->calls[i].id = unique_id(dialogue, from->calls[i].id);
        add_result(dialogue, take_result(dialogue, at, from->calls[i].id), msg->calls[i].id);
    }
}

static void add_item(dialogue_t *dialogue, size_t at) {
    const tb_dialogue_item_t *item = &dialogue->items[at];
    const tb_message_t *msg = &item->msg;
    if (msg->role == TB_ASSISTANT)
        add_assistant(dialogue, at);
    else if (msg->role == TB_USER)
        add_copy(dialogue, msg, "[Empty message.]");
    else if (!dialogue->placed[at])
        add_stray_result(dialogue, msg);
    if (item->ended_a_request)
        prompt_for_answer(dialogue);
}

void tb_dialogue_arrange(tb_pool_t *pool, const tb_dialogue_item_t *items, size_t count,
                         tb_assignment_t *out) {
    /* Each item may add itself, a "[Continue.]", and a result for each of its calls. One more
     * "[Continue.]" may come first. */
    size_t most = 1;
    for (size_t i = 0; i < count; i++)
        most += 2 + items[i].msg.call_count;
    dialogue_t dialogue = {.pool = pool,
                           .items = items,
                           .item_count = count,
                           .placed = TB_NEW(pool, bool, count),
                           .messages = tb_pool_alloc_raw(pool, most * sizeof(tb_message_t))};
    for (size_t i = 0; i < count; i++)
        add_item(&dialogue, i);
    tb_map_clear(&dialogue.call_ids);
    out->messages = dialogue.messages;
    out->message_count = dialogue.count;
}
