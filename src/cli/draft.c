#include "cli/draft.h"

#include "core/file.h"
#include "core/text_file.h"
#include "core/utf8.h"
#include "history/image.h"
#include "history/limits.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static tb_block_t *next_block(tb_draft_t *draft) {
    draft->images =
        tb_grow(draft->images, draft->image_count, &draft->capacity, sizeof(tb_block_t));
    return &draft->images[draft->image_count];
}

static bool add_image(tb_draft_t *draft, const char *path, tb_str_t bytes, tb_err_t *err) {
    tb_image_t image;
    if (!tb_image_inspect(bytes, &image))
        return tb_fail(err, "%s is not a PNG, JPEG, GIF or WebP image; convert it to one", path);
    if (draft->size + bytes.len > TB_REQUEST_MAX)
        return tb_fail(err, "%s takes the message past %zu MiB; send it with the next one", path,
                       TB_REQUEST_MAX / TB_MIB);
    if (!draft->pool)
        draft->pool = tb_pool_new();
    *next_block(draft) = (tb_block_t){
        .type = TB_IMAGE,
        .data = tb_pool_copy(draft->pool, bytes),
        .media_type = tb_str(image.media_type),
    };
    draft->image_count++;
    draft->size += bytes.len;
    return true;
}

bool tb_draft_attach(tb_draft_t *draft, const char *path, tb_err_t *err) {
    tb_buf_t bytes = {0};
    const bool ok = tb_file_read(path, TB_IMAGE_MAX, &bytes, err) &&
                    add_image(draft, path, tb_buf_str(&bytes), err);
    tb_buf_free(&bytes);
    return ok;
}

static bool read_input(tb_buf_t *text, tb_err_t *err) {
    static const char name[] = "the standard input";
    if (!tb_read_all(STDIN_FILENO, name, TB_REQUEST_MAX, text, err) ||
        !tb_text_from_bytes(name, text, err))
        return false;
    while (text->len > 0 && strchr("\r\n", text->data[text->len - 1]))
        text->len--;
    return true;
}

bool tb_draft_read_text(char **words, tb_buf_t *text, tb_err_t *err) {
    if (!words[0])
        return isatty(STDIN_FILENO) || read_input(text, err);
    if (!words[1] && strcmp(words[0], "-") == 0 && strcmp(words[-1], "--") != 0)
        return read_input(text, err);
    for (char **word = words; *word; word++)
        tb_buf_printf(text, "%s%s", word == words ? "" : " ", *word);
    return true;
}

tb_message_t tb_draft_message(tb_draft_t *draft, tb_str_t text) {
    *next_block(draft) = (tb_block_t){.type = TB_TEXT, .data = text};
    return (tb_message_t){
        .role = TB_USER,
        .blocks = draft->images,
        .block_count = draft->image_count + !tb_utf8_blank(text),
    };
}

void tb_draft_clear(tb_draft_t *draft) {
    tb_pool_free(draft->pool);
    free(draft->images);
    *draft = (tb_draft_t){0};
}
