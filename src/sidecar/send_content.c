#include "sidecar/send_content.h"

#include "history/attachment.h"
#include "history/image.h"
#include "history/limits.h"
#include "history/pdf.h"

#include <strings.h>

static bool read_incoming_file(tb_pool_t *pool, const tb_json_t *item, tb_block_t *block,
                               tb_err_t *err) {
    static const char *const types[] = {"image/png", "image/jpeg", "image/gif", "image/webp",
                                        TB_PDF_MEDIA_TYPE};
    char type[32];
    tb_str_copy(type, sizeof type, tb_json_get_string(item, "mime_type"));
    const double size = tb_json_number(tb_json_get(item, "size"));
    size_t i = 0;
    while (i < TB_COUNT(types) && strcasecmp(type, types[i]) != 0)
        i++;
    if (i == TB_COUNT(types))
        return tb_fail(err, "unsupported file type; send a PNG, JPEG, GIF or WebP image or a PDF, "
                            "with its mime_type, and a text file as a document block");
    if (size > (double)TB_INBOX_MESSAGE_MAX)
        return tb_fail(err, "the file is too large, past the limit of 11 MiB; send a smaller one");
    if (size < 1 || size != (double)(size_t)size)
        return tb_fail(err, "size must be the file's length in bytes, above 0");
    *block = (tb_block_t){TB_IMAGE, {NULL, (size_t)size}, .media_type = tb_str(types[i])};
    if (tb_str_is(block->media_type, TB_PDF_MEDIA_TYPE)) {
        block->type = TB_PDF;
        block->name = tb_pool_copy(pool, tb_json_get_string(item, "filename"));
    }
    return true;
}

bool tb_send_content_check_file(tb_block_t *block, tb_err_t *err) {
    if (block->type == TB_PDF)
        return tb_pdf_find(block->data).len > 0 ||
               tb_fail(err, "the bytes are not a PDF; send one");
    tb_image_t image;
    if (!tb_image_inspect(block->data, &image))
        return tb_fail(err, "the bytes are not a PNG, JPEG, GIF or WebP image; send one of those");
    block->media_type = tb_str(image.media_type);
    return true;
}

static bool read_document(tb_pool_t *pool, tb_block_t *block, tb_err_t *err) {
    const char *cause =
        tb_attachment_to_block(pool, block->name, block->data, &(size_t){SIZE_MAX}, block);
    return !cause || tb_fail(err, "the document cannot be used: %s", cause);
}

static bool read_block(tb_pool_t *pool, const tb_json_t *item, tb_block_t *block, tb_err_t *err) {
    const bool is_incoming = tb_str_is(tb_json_get_string(item, "type"), "file_incoming");
    if (is_incoming ? !read_incoming_file(pool, item, block, err)
                    : !tb_block_get(pool, item, block, err))
        return false;
    if (block->name.len > TB_LABEL_MAX)
        return tb_fail(err, "the name is longer than the limit of %d bytes", TB_LABEL_MAX);
    if (is_incoming || block->type == TB_TEXT)
        return true;
    return block->type == TB_PDF ? read_document(pool, block, err)
                                 : tb_send_content_check_file(block, err);
}

bool tb_send_content_read(tb_pool_t *pool, const tb_source_t *params, tb_inbox_message_t *message) {
    tb_message_t *msg = &message->msg;
    const tb_json_t *list;
    if (!tb_source_list(params, "content", &list))
        return tb_fail(params->err, "%s; send a list of blocks", params->err->text);
    msg->block_count = tb_json_item_count(list);
    if (msg->block_count == 0 || msg->block_count > TB_BLOCKS_MAX)
        return tb_fail(params->err, "content must have 1 to %d blocks", TB_BLOCKS_MAX);
    msg->blocks = TB_NEW(pool, tb_block_t, msg->block_count);
    const tb_json_t *item = tb_json_first_item(list);
    for (size_t i = 0; item; i++, item = item->next)
        if (!read_block(pool, item, &msg->blocks[i], params->err))
            return tb_fail(params->err, "content[%zu]: %s", i, params->err->text);
    message->size = tb_message_json_size(msg);
    return message->size <= TB_INBOX_MESSAGE_MAX ||
           tb_fail(params->err,
                   "the message is too large, past the limit of %zu MiB as JSON, or 11 MiB of "
                   "files; send less",
                   TB_INBOX_MESSAGE_MAX / TB_MIB);
}
