#include "inbox/contents.h"

#include "core/utf8.h"
#include "history/image.h"
#include "history/limits.h"
#include "history/pdf.h"

#define ROOM_WAIT (TB_SECOND / 2)

/* A copy of the blocks that no turn will refuse. */
static tb_message_t repair_content(tb_pool_t *pool, const tb_message_t *from) {
    const tb_message_t msg = tb_message_copy(
        pool, &(tb_message_t){TB_USER, .blocks = from->blocks, .block_count = from->block_count});
    for (size_t i = 0; i < msg.block_count; i++) {
        tb_block_t *block = &msg.blocks[i];
        tb_image_t image;
        if (block->type == TB_TEXT)
            block->data = tb_utf8_repair(pool, block->data);
        else if (block->type == TB_IMAGE && tb_image_inspect(block->data, &image))
            block->media_type = tb_str(image.media_type);
        else if (block->type == TB_PDF && tb_pdf_find(block->data).len > 0)
            block->name = tb_utf8_cut(tb_utf8_repair(pool, block->name), TB_LABEL_MAX);
        else
            *block = (tb_block_t){
                TB_TEXT, .data = TB_STR("[An attachment that cannot be shown was left out.]")};
    }
    return msg;
}

static bool is_large(const tb_content_t *content) {
    return content->message->size > TB_SMALL_CONTENT_MAX;
}

static void count_memory(tb_content_t *content, size_t bytes) {
    tb_memory_set(&content->memory, bytes);
    tb_memory_set_client(&content->memory, tb_inbox_message_client(content->message));
}

void tb_content_init(tb_content_t *content, tb_contents_t *all, tb_inbox_message_t *message) {
    *content = (tb_content_t){.all = all, .message = message, .memory.use = TB_MEMORY_INBOX};
}

void tb_content_set(tb_content_t *content, const tb_message_t *msg) {
    content->is_fetching = false;
    content->pool = tb_pool_new();
    content->message->msg = repair_content(content->pool, msg);
    count_memory(content, tb_pool_size(content->pool));
}

/* A client that has no grant does not wait for those of other clients to end. */
static bool has_room(const tb_content_t *content) {
    const tb_shares_t *grants = &content->all->grants;
    const tb_str_t client = tb_inbox_message_client(content->message);
    const size_t size = content->message->size, most = tb_inbox_memory_part();
    if (grants->total + size > most && tb_shares_held_by(grants, client) > 0)
        return false;
    if (content->pool || tb_memory_make_room(client, size < most ? size : most))
        return true;
    tb_host_wake_by(content->all->host, tb_host_now(content->all->host) + ROOM_WAIT);
    return false;
}

bool tb_content_prepare(tb_content_t *content) {
    const tb_inbox_message_t *message = content->message;
    if (is_large(content) && !content->grant.holder) {
        if (!has_room(content))
            return false;
        tb_holding_set(&content->grant, &content->all->grants, tb_inbox_message_client(message),
                       message->size);
    }
    content->is_wanted = true;
    if (!content->pool && !content->is_fetching) {
        content->is_fetching = true;
        count_memory(content, message->size);
        tb_inbox_file_fetch(content->all->file, TB_STORED_MESSAGE, &message->id);
    }
    return content->pool != NULL;
}

void tb_content_review(tb_content_t *content, bool is_needed) {
    if (is_large(content) && !is_needed && !content->is_wanted && !content->is_fetching)
        tb_content_free(content);
    content->is_wanted = false;
}

void tb_content_free(tb_content_t *content) {
    tb_pool_free(content->pool);
    content->pool = NULL;
    content->message->msg = (tb_message_t){.role = TB_USER};
    tb_holding_drop(&content->grant);
    tb_memory_set(&content->memory, 0);
}
