#include "transcript/attachment.h"

#include "core/crypto.h"
#include "history/image.h"
#include "json/reader.h"

/* Where the protocols keep base64 or a data URL: a member of the block, or a member of that. */
static const char *const places[][2] = {
    {"source", "data"},  {"image_url", "url"},   {"image_url", NULL},     {"file", "file_data"},
    {"file_data", NULL}, {"inlineData", "data"}, {"inline_data", "data"}, {"result", NULL},
};

static bool decode(tb_pool_t *pool, tb_str_t json, tb_block_t *attachment) {
    const tb_json_t *block = tb_json_read(pool, json, &(tb_err_t){0});
    const tb_json_t *file = tb_json_get(block, "file");
    attachment->name = tb_json_get_string(file ? file : block, "filename");
    for (size_t i = 0; i < TB_COUNT(places); i++) {
        const tb_json_t *value = tb_json_get(block, places[i][0]);
        tb_str_t text = tb_json_string(places[i][1] ? tb_json_get(value, places[i][1]) : value);
        if (tb_str_starts(text, "data:"))
            tb_str_take_until(&text, ',', &(tb_str_t){0});
        if (text.len > 0)
            return tb_base64_decode(pool, text, &attachment->data) ||
                   tb_base64url_decode(pool, text, &attachment->data);
    }
    return false;
}

bool tb_block_attachment(tb_pool_t *pool, const tb_block_t *block, tb_block_t *attachment) {
    *attachment = *block;
    if (block->type == TB_TEXT ||
        (block->type == TB_BLOCK_UNKNOWN && !decode(pool, block->data, attachment)))
        return false;
    tb_image_t image;
    if (tb_image_inspect(attachment->data, &image)) {
        attachment->type = TB_IMAGE;
        attachment->media_type = tb_str(image.media_type);
    } else if (block->type == TB_PDF || tb_str_starts(attachment->data, "%PDF-")) {
        attachment->type = TB_PDF;
        attachment->media_type = TB_STR("application/pdf");
    } else {
        attachment->media_type = TB_STR("application/octet-stream");
    }
    return attachment->type != TB_BLOCK_UNKNOWN;
}
