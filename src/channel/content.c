#include "channel/content.h"

#include "core/utf8.h"

#define EXCERPT_END_SIZE 150 /* In bytes, of each end. */

void tb_content_add(tb_content_t *content, tb_str_t text) {
    if (content->is_cut)
        return;
    const tb_str_t kept = tb_utf8_cut(text, TB_CONTENT_TEXT_MAX - content->text.len);
    tb_buf_add(&content->text, kept);
    content->is_cut = kept.len < text.len;
}

void tb_content_end_line(tb_content_t *content) {
    if (content->text.len > 0 && content->text.data[content->text.len - 1] != '\n')
        tb_content_add(content, TB_STR("\n"));
}

void tb_content_add_line(tb_content_t *content, const char *before, tb_str_t text,
                         const char *after) {
    if (text.len == 0)
        return;
    tb_content_end_line(content);
    tb_content_add(content, tb_str(before));
    tb_content_add(content, text);
    tb_content_add(content, tb_str(after));
    tb_content_end_line(content);
}

void tb_content_add_note(tb_content_t *content, const char *note) {
    tb_content_add_line(content, "[", tb_str(note), "]");
}

void tb_content_attach(tb_content_t *content, tb_attachment_t attachment) {
    if (content->attachment_count < TB_ATTACHMENTS_MAX)
        content->attachments[content->attachment_count] = attachment;
    content->attachment_count++;
}

tb_str_t tb_content_excerpt(tb_pool_t *pool, tb_str_t text) {
    if (text.len <= 2 * (size_t)EXCERPT_END_SIZE)
        return tb_pool_copy(pool, text);
    const tb_str_t end = tb_str_skip(text, tb_utf8_cut(text, text.len - EXCERPT_END_SIZE).len);
    return tb_pool_printf(pool, "%.*s [...] %.*s", TB_FMT(tb_utf8_cut(text, EXCERPT_END_SIZE)),
                          TB_FMT(end));
}

void tb_content_add_own_quote(tb_content_t *content, tb_str_t excerpt) {
    tb_content_add_line(content, "[In reply to your message]\n", excerpt,
                        "\n[End of that message]");
}

static tb_str_t without_mention(tb_str_t typed, const char *mention) {
    typed = tb_str_trim(typed);
    return tb_str_starts(typed, mention) ? tb_str_trim(tb_str_skip(typed, strlen(mention))) : typed;
}

bool tb_content_is_command(tb_str_t typed, const char *mention) {
    typed = without_mention(typed, mention);
    return typed.len > 1 && typed.ptr[0] == '!' && tb_str_is_word(tb_str_skip(typed, 1), "");
}

void tb_content_finish(tb_content_t *content, tb_pool_t *pool, tb_str_t typed, const char *mention,
                       tb_platform_message_t *message) {
    typed = without_mention(typed, mention);
    if (content->is_cut)
        tb_buf_printf(&content->text, "\n[The rest was left out: it is over the limit of %zu KiB.]",
                      TB_CONTENT_TEXT_MAX / TB_KIB);
    const tb_str_t collected = tb_str_trim(tb_buf_str(&content->text));
    tb_buf_t text = {0};
    tb_buf_add(&text, typed);
    if (typed.len > 0 && collected.len > 0)
        tb_buf_puts(&text, "\n\n");
    tb_buf_add(&text, collected);
    if (text.len == 0 && content->attachment_count == 0)
        tb_buf_puts(&text, "[A message with no text.]");
    message->text = tb_pool_copy(pool, tb_buf_str(&text));
    memcpy(message->attachments, content->attachments, sizeof message->attachments);
    message->attachment_count = content->attachment_count;
    tb_buf_free(&text);
    tb_buf_free(&content->text);
}
