/* Prepares a reply for Slack's Markdown block. Slack does the parsing. This file only makes sure
 * that the text notifies nobody and loads no image, wherever Slack thinks that code begins or ends.
 *
 * Escaping every "<" and "&", as in plain text, would not do: Markdown shows the escapes in code.
 */
#include "channel/slack.h"

#include <ctype.h>
#include <strings.h>

#define ZERO_WIDTH_SPACE "\xe2\x80\x8b"

static bool starts_with_group(tb_str_t text) {
    static const char *const groups[] = {"here", "channel", "everyone", "group", "subteam"};
    for (size_t i = 0; i < TB_COUNT(groups); i++) {
        const size_t len = strlen(groups[i]);
        if (text.len >= len && strncasecmp(text.ptr, groups[i], len) == 0 &&
            (text.len == len || !isalnum((unsigned char)text.ptr[len])))
            return true;
    }
    return false;
}

/* Whether the byte at `at` is the "@" or "!" of a mention: <@U012AB3CD>, <!here> or @here. */
static bool is_mention_sign(tb_str_t text, size_t at) {
    if (text.ptr[at] != '@' && text.ptr[at] != '!')
        return false;
    size_t start = at; /* Markdown removes a backslash before the sign. */
    while (start > 0 && text.ptr[start - 1] == '\\')
        start--;
    const unsigned char before = start > 0 ? (unsigned char)text.ptr[start - 1] : ' ';
    const bool names_group = starts_with_group(tb_str_skip(text, at + 1));
    if (text.ptr[at] == '!')
        return before == '<' && names_group;
    return before == '<' || (names_group && !isalnum(before));
}

/* Markdown decodes these character references, and the result could spell a mention. */
static bool may_hide_mention(tb_str_t text) {
    static const char *const references[] = {"&#", "&lt;", "&LT;", "&commat;", "&excl;"};
    for (size_t i = 0; i < TB_COUNT(references); i++)
        if (tb_str_has(text, references[i]))
            return true;
    return false;
}

/* An image needs an address, in place or in a definition. So Rust's vec![1] alone is no image. */
static bool may_have_image(tb_str_t text) {
    return tb_str_has(text, "![") && (tb_str_has(text, "](") || tb_str_has(text, "]:"));
}

bool tb_slack_markdown(tb_str_t text, tb_buf_t *out) {
    if (may_hide_mention(text) || may_have_image(text))
        return false;
    for (size_t at = 0; at < text.len; at++) {
        tb_buf_add(out, (tb_str_t){text.ptr + at, 1});
        if (is_mention_sign(text, at))
            tb_buf_puts(out, ZERO_WIDTH_SPACE);
    }
    return true;
}
