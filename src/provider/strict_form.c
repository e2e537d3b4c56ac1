#include "provider/strict_form.h"

#include "core/crypto.h"
#include "core/map.h"
#include "core/utf8.h"

#define ID_LEN 9

static void *copy_items(tb_pool_t *pool, const void *items, size_t size) {
    return size > 0 ? memcpy(tb_pool_alloc_raw(pool, size), items, size) : NULL;
}

static tb_assignment_t *copy_assignment(tb_pool_t *pool, const tb_assignment_t *assignment) {
    tb_assignment_t *copy = copy_items(pool, assignment, sizeof *copy);
    copy->messages = copy_items(pool, copy->messages, copy->message_count * sizeof(tb_message_t));
    return copy;
}

static tb_str_t short_id(tb_pool_t *pool, tb_map_t *taken, tb_str_t id) {
    tb_str_t made = tb_pool_copy(pool, id);
    for (unsigned attempt = 0;
         made.len != ID_LEN || !tb_str_is_word(made, "") || tb_map_get(taken, made.ptr);
         attempt++) {
        const tb_hash_t hash = tb_sha256(tb_pool_printf(pool, "%u %.*s", attempt, TB_FMT(id)));
        made = tb_pool_printf(pool, "%.*s", ID_LEN, hash.hex);
    }
    tb_map_add(taken, (char *)made.ptr);
    return made;
}

const tb_assignment_t *tb_strict_form_ids(tb_pool_t *pool, const tb_assignment_t *assignment) {
    tb_assignment_t *copy = copy_assignment(pool, assignment);
    tb_map_t taken = {0};
    const tb_tool_call_t *open_calls = NULL; /* Their results come next, in order. */
    size_t open_count = 0;
    for (size_t at = 0; at < copy->message_count; at++) {
        tb_message_t *msg = &copy->messages[at];
        if (msg->role == TB_TOOL && open_count > 0) {
            msg->call_id = open_calls++->id;
            open_count--;
            continue;
        }
        open_calls = msg->calls =
            copy_items(pool, msg->calls, msg->call_count * sizeof(tb_tool_call_t));
        open_count = msg->call_count;
        for (size_t i = 0; i < msg->call_count; i++)
            msg->calls[i].id = short_id(pool, &taken, msg->calls[i].id);
    }
    tb_map_clear(&taken);
    return copy;
}

const tb_assignment_t *tb_strict_form_no_system(tb_pool_t *pool,
                                                const tb_assignment_t *assignment) {
    if (tb_utf8_blank(assignment->system) || assignment->message_count == 0)
        return assignment;
    tb_assignment_t *copy = copy_assignment(pool, assignment);
    tb_message_t *first = copy->messages;
    tb_block_t *blocks = TB_NEW(pool, tb_block_t, first->block_count + 1);
    blocks[0] = (tb_block_t){TB_TEXT, .data = copy->system};
    for (size_t i = 0; i < first->block_count; i++)
        blocks[i + 1] = first->blocks[i];
    first->blocks = blocks;
    first->block_count++;
    copy->system = TB_STR("");
    return copy;
}

const tb_message_t *tb_strict_form_after_results(void) {
    static tb_block_t text = {TB_TEXT, .data = {TB_AFTER_RESULTS, sizeof TB_AFTER_RESULTS - 1}};
    static const tb_message_t message = {TB_ASSISTANT, &text, .block_count = 1};
    return &message;
}
