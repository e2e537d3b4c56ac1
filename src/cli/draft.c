#include "cli/draft.h"

#include "cli/screen.h"
#include "core/file.h"
#include "core/text_file.h"
#include "core/utf8.h"
#include "history/attachment.h"
#include "history/image.h"
#include "history/limits.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static tb_block_t *next_block(tb_draft_t *draft) {
    draft->files = tb_grow(draft->files, draft->file_count, &draft->capacity, sizeof(tb_block_t));
    return &draft->files[draft->file_count];
}

static bool add_file(tb_draft_t *draft, const char *path, tb_str_t bytes, tb_err_t *err) {
    if (draft->size + bytes.len > TB_REQUEST_MAX)
        return tb_fail(err, "%s takes the message past %zu MiB; send it with the next one", path,
                       TB_REQUEST_MAX / TB_MIB);
    if (!draft->pool)
        draft->pool = tb_pool_new();
    const char *slash = strrchr(path, '/');
    const tb_str_t name = tb_pool_copy(draft->pool, tb_str(slash ? slash + 1 : path));
    const char *cause = tb_attachment_to_block(draft->pool, tb_utf8_repair(draft->pool, name),
                                               tb_pool_copy(draft->pool, bytes),
                                               &(size_t){SIZE_MAX}, next_block(draft));
    if (cause)
        return tb_fail(err, "%s cannot be attached: %s; convert it to one of those", path, cause);
    const size_t bad_line =
        next_block(draft)->type == TB_TEXT ? tb_attachment_first_unreadable_line(bytes) : 0;
    if (bad_line)
        return tb_fail(err,
                       "%s cannot be attached: line %zu is not UTF-8, and may be in an older "
                       "encoding such as Windows-1252; save the file as UTF-8",
                       path, bad_line);
    draft->size += draft->files[draft->file_count++].data.len;
    return true;
}

bool tb_draft_attach_file(tb_draft_t *draft, const char *path, tb_err_t *err) {
    tb_buf_t bytes = {0};
    const bool ok = tb_file_read(path, TB_DOCUMENT_MAX, &bytes, err) &&
                    add_file(draft, path, tb_buf_str(&bytes), err);
    tb_buf_free(&bytes);
    return ok;
}

bool tb_draft_attach_image(tb_draft_t *draft, const char *path, tb_err_t *err) {
    tb_buf_t bytes = {0};
    const bool ok =
        tb_file_read(path, TB_IMAGE_MAX, &bytes, err) &&
        (tb_image_inspect(tb_buf_str(&bytes), &(tb_image_t){0}) ||
         tb_fail(err, "%s is not a PNG, JPEG, GIF or WebP image; convert it to one", path)) &&
        add_file(draft, path, tb_buf_str(&bytes), err);
    tb_buf_free(&bytes);
    return ok;
}

static bool read_input(tb_buf_t *text, tb_err_t *err) {
    static const char name[] = "the standard input";
    if (!tb_read_all(STDIN_FILENO, name, TB_REQUEST_MAX, text, err) ||
        !tb_text_from_bytes(name, text, err))
        return false;
    const size_t bad_line = tb_utf8_first_invalid_line(tb_buf_str(text));
    if (bad_line)
        tb_screen_note(
            "line %zu of %s is not UTF-8, so some characters are replaced; convert it with iconv",
            bad_line, name);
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
        .blocks = draft->files,
        .block_count = draft->file_count + !tb_utf8_blank(text),
    };
}

void tb_draft_clear(tb_draft_t *draft) {
    tb_pool_free(draft->pool);
    free(draft->files);
    *draft = (tb_draft_t){0};
}
