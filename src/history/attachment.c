#include "history/attachment.h"

#include "core/buf.h"
#include "core/utf8.h"
#include "history/image.h"
#include "history/pdf.h"

/* A text file has no control characters but white space, and those that a terminal's log has. */
static bool is_text(tb_str_t bytes) {
    for (size_t i = 0; i < bytes.len; i++) {
        const unsigned char byte = (unsigned char)bytes.ptr[i];
        if (byte < '\a' || (byte > '\r' && byte < ' ' && byte != '\x1b'))
            return false;
    }
    return true;
}

static tb_str_t frame_text(tb_pool_t *pool, tb_str_t name, tb_str_t bytes, size_t *text_room) {
    const tb_str_t kept = tb_utf8_cut(bytes, *text_room);
    *text_room -= kept.len;
    tb_buf_t out = {0};
    tb_buf_printf(&out, "[The attachment \"%.*s\"]\n", TB_FMT(name));
    tb_buf_add(&out, tb_utf8_repair(pool, kept));
    if (out.data[out.len - 1] != '\n')
        tb_buf_puts(&out, "\n");
    if (!tb_utf8_valid(kept))
        tb_buf_puts(&out,
                    "[It is not in UTF-8, so some characters are shown as " TB_REPLACEMENT ".]\n");
    if (kept.len < bytes.len)
        tb_buf_printf(&out, "[The rest was left out: only %zu of its %zu bytes fit.]\n", kept.len,
                      bytes.len);
    tb_buf_puts(&out, "[End of attachment]");
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return text;
}

static bool is_utf16(tb_str_t bytes) {
    return tb_str_starts(bytes, "\xff\xfe") || tb_str_starts(bytes, "\xfe\xff");
}

size_t tb_attachment_first_unreadable_line(tb_str_t text_file) {
    return is_utf16(text_file) ? 0 : tb_utf8_first_invalid_line(text_file);
}

const char *tb_attachment_to_block(tb_pool_t *pool, tb_str_t name, tb_str_t bytes,
                                   size_t *text_room, tb_block_t *block) {
    if (is_utf16(bytes))
        bytes = tb_utf8_from_utf16(pool, bytes);
    tb_image_t image;
    const tb_str_t pdf = tb_pdf_find(bytes);
    if (tb_image_inspect(bytes, &image))
        *block = (tb_block_t){TB_IMAGE, bytes, .media_type = tb_str(image.media_type)};
    else if (pdf.len > 0)
        *block = (tb_block_t){TB_PDF, pdf, TB_STR(TB_PDF_MEDIA_TYPE), name};
    else if (is_text(bytes))
        *block = (tb_block_t){TB_TEXT,
                              .data = frame_text(pool, name, tb_str_skip_bom(bytes), text_room)};
    else
        return "it is not a PNG, JPEG, GIF or WebP image, a PDF or a text file in UTF-8";
    return NULL;
}
