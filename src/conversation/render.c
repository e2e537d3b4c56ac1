#include "conversation/render.h"

#include "conversation/note.h"
#include "core/utf8.h"
#include "history/dialogue.h"
#include "history/image.h"

typedef struct {
    tb_pool_t *pool;
    const tb_view_t *view;
    tb_model_tag_t model;
    bool has_several_agents;
    tb_dialogue_item_t *items;
    size_t count;
} renderer_t;

static void add_text(tb_message_t *msg, tb_str_t text) {
    msg->blocks[msg->block_count++] = (tb_block_t){TB_TEXT, .data = text};
}

static void add_user_line(renderer_t *renderer, const char *text) {
    tb_message_t *msg = &renderer->items[renderer->count++].msg;
    *msg = (tb_message_t){TB_USER, .blocks = TB_NEW(renderer->pool, tb_block_t, 1)};
    add_text(msg, tb_str(text));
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
        } else if (block->type == TB_PDF && (renderer->view->cutbacks & TB_NO_PDFS)) {
            add_text(msg, TB_STR(TB_PDF_REFUSED_NOTE));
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

static void add_entry(renderer_t *renderer, const tb_entry_t *entry) {
    const tb_message_t *from = tb_entry_message(entry);
    tb_message_t msg = {from->role,
                        .blocks = TB_NEW(renderer->pool, tb_block_t, from->block_count),
                        .calls = from->calls,
                        .call_count = from->call_count,
                        .call_id = from->call_id,
                        .is_error = from->is_error};
    add_content(renderer, &msg, from);
    if (entry->number >= renderer->view->first_reasoning && entry->made_by == renderer->model)
        msg.provider_state = from->provider_state;
    if (renderer->has_several_agents)
        msg.agent = from->agent;
    renderer->items[renderer->count++] = (tb_dialogue_item_t){msg, entry->ended_a_request};
}

void tb_render(tb_pool_t *pool, const tb_view_t *view, bool has_several_agents,
               tb_assignment_t *out) {
    const tb_entries_t *entries = &view->entries;
    const size_t note_count = 2;
    renderer_t renderer = {.pool = pool,
                           .view = view,
                           .model = tb_model_tag(view->model_name),
                           .has_several_agents = has_several_agents,
                           .items = TB_NEW(pool, tb_dialogue_item_t, note_count + entries->count)};
    if (view->window_note)
        add_user_line(&renderer, view->window_note);
    if (view->prompt_note)
        add_user_line(&renderer, view->prompt_note);
    const size_t first_user = tb_entries_first_user_message(entries, entries->window);
    for (size_t i = first_user; i < entries->count; i++)
        if (i == first_user || i >= entries->window)
            add_entry(&renderer, &entries->items[i]);
    tb_dialogue_arrange(pool, renderer.items, renderer.count, out);

    const tb_prompt_records_t prompt = view->prompt;
    out->cutbacks = view->cutbacks & TB_JOB_CUTBACKS;
    if (prompt.system && !tb_utf8_blank(prompt.system->system))
        out->system = prompt.system->system;
    if (prompt.tools) {
        out->tools = prompt.tools->tools.items;
        out->tool_count = prompt.tools->tools.count;
    }
}
