#include "conversation/render.h"

#include "conversation/note.h"
#include "core/map.h"
#include "core/utf8.h"
#include "history/image.h"

#include <string.h>

typedef struct {
    tb_pool_t *pool;
    const tb_view_t *view;
    const tb_entries_t *entries;
    tb_model_tag_t model;
    bool has_several_agents;
    bool *placed; /* For each entry: true if it is a result that now follows its call. */
    tb_map_t call_ids;
    tb_message_t *messages;
    size_t count;
} renderer_t;

static void add_text(tb_message_t *msg, tb_str_t text) {
    msg->blocks[msg->block_count++] = (tb_block_t){TB_TEXT, .data = text};
}

/* Appends an empty message, with room for that many blocks. */
static tb_message_t *add_message(renderer_t *renderer, tb_role_t role, size_t blocks) {
    tb_message_t *msg = &renderer->messages[renderer->count++];
    *msg = (tb_message_t){role, .blocks = TB_NEW(renderer->pool, tb_block_t, blocks)};
    return msg;
}

static void add_user_line(renderer_t *renderer, const char *text) {
    add_text(add_message(renderer, TB_USER, 1), tb_str(text));
}

/* Adds at most one block for each block of `from`. Images are checked here too, because logs that
 * the original wrote may hold any bytes as an image. */
static void add_content(const renderer_t *renderer, tb_message_t *msg, const tb_message_t *from) {
    for (size_t i = 0; i < from->block_count; i++) {
        const tb_block_t *block = &from->blocks[i];
        tb_image_t image;
        if (block->type == TB_TEXT) {
            if (!tb_utf8_blank(block->data))
                add_text(msg, block->data);
        } else if (block->type == TB_PDF) {
            msg->blocks[msg->block_count++] = *block;
        } else if (renderer->view->cutbacks & TB_NO_IMAGES) {
            add_text(msg, TB_STR(TB_IMAGE_REFUSED_NOTE));
        } else if (msg->role != TB_ASSISTANT && tb_image_inspect(block->data, &image)) {
            msg->blocks[msg->block_count++] =
                (tb_block_t){TB_IMAGE, block->data, .media_type = tb_str(image.media_type)};
        } else {
            add_text(msg, TB_STR("[An image that cannot be shown was left out.]"));
        }
    }
}

static tb_message_t *add_copy(renderer_t *renderer, const tb_message_t *from,
                              const char *if_empty) {
    tb_message_t *msg = add_message(renderer, from->role, from->block_count + 1);
    add_content(renderer, msg, from);
    if (msg->block_count == 0 && if_empty)
        add_text(msg, tb_str(if_empty));
    return msg;
}

/* A result that came late, twice or for no call is shown as a user's message. */
static void add_stray_result(renderer_t *renderer, const tb_message_t *result) {
    tb_message_t *msg = add_message(renderer, TB_USER, result->block_count + 1);
    add_text(msg, tb_pool_printf(renderer->pool, "[%s of tool call %.*s]",
                                 result->is_error ? "Error" : "Result", TB_FMT(result->call_id)));
    add_content(renderer, msg, result);
}

/* Servers that number their calls use the same ids in every answer. */
static tb_str_t unique_id(renderer_t *renderer, tb_str_t id) {
    tb_str_t unique = id;
    for (size_t n = renderer->count; !*unique.ptr || tb_map_get(&renderer->call_ids, unique.ptr);
         n++)
        unique = tb_pool_printf(renderer->pool, "%s_%zu", id.ptr, n);
    tb_map_add(&renderer->call_ids, (char *)unique.ptr);
    return unique;
}

/* Finds the result of a call. The search ends at the next answer. It also ends where a request was
 * sent without the result, because the model has then been told that no result came. */
static const tb_message_t *take_result(renderer_t *renderer, size_t call_at, tb_str_t id) {
    const tb_entry_t *entries = renderer->entries->items;
    for (size_t i = call_at + 1; i < renderer->entries->count && !entries[i - 1].ended_a_request;
         i++) {
        const tb_message_t *msg = tb_entry_message(&entries[i]);
        if (msg->role == TB_ASSISTANT)
            break;
        if (msg->role == TB_TOOL && !renderer->placed[i] && tb_str_eq(msg->call_id, id)) {
            renderer->placed[i] = true;
            return msg;
        }
    }
    return NULL;
}

static void add_result(renderer_t *renderer, const tb_message_t *result, tb_str_t id) {
    static const tb_message_t missing = {TB_TOOL, .is_error = true};
    tb_message_t *msg = result ? add_copy(renderer, result, "[No output.]")
                               : add_copy(renderer, &missing, "[No result came for this call.]");
    msg->call_id = id;
    msg->is_error = !result || result->is_error;
}

/* A model answers only after a user's message or a result. */
static void prompt_for_answer(renderer_t *renderer) {
    if (renderer->count == 0 || renderer->messages[renderer->count - 1].role == TB_ASSISTANT)
        add_user_line(renderer, "[Continue.]");
}

/* Puts the agent's name before the text. The text may hold NULs, so printf cannot copy it. */
static tb_str_t with_agent_name(const renderer_t *renderer, tb_str_t agent, tb_str_t text) {
    const tb_str_t name = tb_pool_printf(renderer->pool, "[%.*s]: ", TB_FMT(agent));
    char *joined = tb_pool_alloc_raw(renderer->pool, name.len + text.len);
    memcpy(mempcpy(joined, name.ptr, name.len), text.ptr, text.len);
    return (tb_str_t){joined, name.len + text.len};
}

static void add_assistant(renderer_t *renderer, size_t at) {
    const tb_message_t *from = tb_entry_message(&renderer->entries->items[at]);
    if (renderer->count == 0)
        prompt_for_answer(renderer);
    tb_message_t *msg = add_copy(renderer, from, from->call_count ? NULL : "[No answer.]");
    const tb_entry_t *entry = &renderer->entries->items[at];
    if (entry->number >= renderer->view->first_reasoning && entry->made_by == renderer->model)
        msg->provider_state = from->provider_state;
    if (renderer->has_several_agents && from->agent.len > 0 && msg->block_count > 0)
        msg->blocks[0].data = with_agent_name(renderer, from->agent, msg->blocks[0].data);
    msg->calls = TB_NEW(renderer->pool, tb_tool_call_t, msg->call_count = from->call_count);
    for (size_t i = 0; i < from->call_count; i++) {
        msg->calls[i] = from->calls[i];
        msg->calls[i].id = unique_id(renderer, from->calls[i].id);
        add_result(renderer, take_result(renderer, at, from->calls[i].id), msg->calls[i].id);
    }
}

static void add_entry(renderer_t *renderer, size_t at) {
    const tb_entry_t *entry = &renderer->entries->items[at];
    const tb_message_t *msg = tb_entry_message(entry);
    if (msg->role == TB_ASSISTANT)
        add_assistant(renderer, at);
    else if (msg->role == TB_USER)
        add_copy(renderer, msg, "[Empty message.]");
    else if (!renderer->placed[at])
        add_stray_result(renderer, msg);
    if (entry->ended_a_request)
        prompt_for_answer(renderer);
}

void tb_render(tb_pool_t *pool, const tb_view_t *view, bool has_several_agents,
               tb_assignment_t *out) {
    const tb_entries_t *entries = &view->entries;
    /* Each entry may add itself, a "[Continue.]", and a result for each of its calls. */
    size_t most = 4;
    for (size_t i = 0; i < entries->count; i++)
        most += 2 + tb_entry_message(&entries->items[i])->call_count;
    renderer_t renderer = {.pool = pool,
                           .view = view,
                           .entries = entries,
                           .model = tb_model_tag(view->model_name),
                           .has_several_agents = has_several_agents,
                           .placed = TB_NEW(pool, bool, entries->count),
                           .messages = tb_pool_alloc_raw(pool, most * sizeof(tb_message_t))};
    if (view->window_note)
        add_user_line(&renderer, view->window_note);
    if (view->prompt_note)
        add_user_line(&renderer, view->prompt_note);
    const size_t first_user = tb_entries_first_user_message(entries, entries->window);
    for (size_t i = first_user; i < entries->count; i++)
        if (i == first_user || i >= entries->window)
            add_entry(&renderer, i);
    tb_map_clear(&renderer.call_ids);

    const tb_prompt_records_t prompt = view->prompt;
    out->cutbacks = view->cutbacks & TB_JOB_CUTBACKS;
    out->messages = renderer.messages;
    out->message_count = renderer.count;
    if (prompt.system && !tb_utf8_blank(prompt.system->system))
        out->system = prompt.system->system;
    if (prompt.tools) {
        out->tools = prompt.tools->tools.items;
        out->tool_count = prompt.tools->tools.count;
    }
}
