#include "history/pdf.h"

#include "core/mem.h"

#include <ctype.h>

#define USUAL_PAGE_SIZE (64 * TB_KIB)

static tb_str_t skip_space(tb_str_t bytes) {
    while (bytes.len > 0 && isspace((unsigned char)bytes.ptr[0]))
        bytes = tb_str_skip(bytes, 1);
    return bytes;
}

tb_str_t tb_pdf_find(tb_str_t bytes) {
    bytes = skip_space(tb_str_skip_bom(bytes));
    return tb_str_starts(bytes, "%PDF-") ? bytes : TB_STR("");
}

size_t tb_pdf_count_pages(tb_str_t bytes) {
    const tb_str_t key = TB_STR("/Type");
    size_t pages = 0;
    tb_str_t rest = bytes;
    for (const char *at; rest.len > 0 && (at = memmem(rest.ptr, rest.len, key.ptr, key.len));) {
        rest = skip_space(tb_str_skip(rest, (size_t)(at - rest.ptr) + key.len));
        pages += tb_str_starts(rest, "/Page") && !tb_str_starts(rest, "/Pages");
    }
    return pages;
}

size_t tb_pdf_estimate_pages(tb_str_t bytes) {
    const size_t pages = tb_pdf_count_pages(bytes);
    return pages > 0 ? pages : 1 + bytes.len / USUAL_PAGE_SIZE;
}

bool tb_pdf_leave_out(tb_pool_t *pool, tb_message_t *msg, const char *note) {
    tb_block_t *blocks = TB_NEW(pool, tb_block_t, msg->block_count);
    bool found = false;
    for (size_t i = 0; i < msg->block_count; i++) {
        const bool is_pdf = msg->blocks[i].type == TB_PDF;
        blocks[i] = is_pdf ? (tb_block_t){TB_TEXT, .data = tb_str(note)} : msg->blocks[i];
        found |= is_pdf;
    }
    msg->blocks = blocks;
    return found;
}
