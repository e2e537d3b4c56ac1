#include "query/item_text.h"

#include "core/memory_account.h"
#include "core/utf8.h"
#include "json/json.h"

#include <ctype.h>
#include <stdio.h>

#define TAG_MAX 64

const char *const tb_item_kind_names[TB_ITEM_RESULT + 1] = {"user", "assistant", "call", "result"};

tb_item_kind_t tb_item_kind(const tb_searchable_t *item) {
    if (item->kind == TB_SEARCHABLE_MESSAGE)
        return item->role == TB_ASSISTANT ? TB_ITEM_ASSISTANT : TB_ITEM_USER;
    return item->kind == TB_SEARCHABLE_CALL ? TB_ITEM_CALL : TB_ITEM_RESULT;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void put_value(tb_buf_t *out, const tb_json_t *value) {
    if (value->type != TB_JSON_OBJECT && value->type != TB_JSON_ARRAY) {
        tb_buf_add(out, value->type == TB_JSON_STRING ? value->string : value->span);
        tb_buf_puts(out, "\n");
        return;
    }
    for (const tb_json_t *part = value->first; part; part = part->next) {
        if (value->type == TB_JSON_OBJECT) {
            tb_buf_add(out, part->key);
            tb_buf_puts(out, ": ");
        }
        put_value(out, part);
    }
}

/* SQLite takes many times a text's size to index it, if its words all differ. */
tb_searchable_t tb_item_shorten(const tb_searchable_t *item) {
    tb_searchable_t shortened = *item;
    shortened.text = tb_utf8_cut(item->text, tb_memory_limit() / 32);
    return shortened;
}

void tb_item_put_text(tb_buf_t *out, const tb_searchable_t *item) {
    const tb_str_t text = tb_str_trim(item->text);
    if (item->kind == TB_SEARCHABLE_MESSAGE ||
        !(tb_str_starts(text, "{") || tb_str_starts(text, "["))) {
        tb_buf_add(out, text);
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *json = tb_json_read(pool, text, &(tb_err_t){0});
    if (json)
        put_value(out, json);
    else
        tb_buf_add(out, text);
    tb_pool_free(pool);
}

/* ---- The person's words ---- */

static bool skip_past(tb_str_t *text, const char *end) {
    const char *found = memmem(text->ptr, text->len, end, strlen(end));
    if (found)
        *text = tb_str_trim(tb_str_skip(*text, (size_t)(found - text->ptr) + strlen(end)));
    return found != NULL;
}

/* The name of the tag that `text` starts with, or "". */
static tb_str_t opening_tag(tb_str_t text) {
    size_t end = 1;
    while (end < text.len && end < TAG_MAX &&
           (isalnum((unsigned char)text.ptr[end]) || text.ptr[end] == '-' || text.ptr[end] == '_'))
        end++;
    const bool is_tag = tb_str_starts(text, "<") && end < text.len &&
                        (text.ptr[end] == '>' || text.ptr[end] == ' ');
    return is_tag ? (tb_str_t){text.ptr + 1, end - 1} : TB_STR("");
}

/* Agents put their own blocks in tags whose names have several words, which those of HTML do not.
 * A few put the person's words in tags instead. */
tb_str_t tb_persons_words(tb_str_t message) {
    static const char *const persons_tags[] = {"task", "user_query", "user_message", NULL};
    for (tb_str_t text = tb_str_trim(message);;) {
        if (tb_str_starts(text, "This is the Gemini CLI.") ||
            tb_str_starts(text, "This is the Qwen Code."))
            return TB_STR("");
        if (tb_str_starts(text, "# AGENTS.md instructions") && skip_past(&text, "</INSTRUCTIONS>"))
            continue;
        const tb_str_t tag = opening_tag(text);
        char end[TAG_MAX + sizeof "</>"];
        snprintf(end, sizeof end, "</%.*s>", TB_FMT(tag));
        if (tb_str_is_one_of(tag, persons_tags) && skip_past(&text, ">")) {
            const char *found = memmem(text.ptr, text.len, end, strlen(end));
            return tb_str_trim((tb_str_t){text.ptr, found ? (size_t)(found - text.ptr) : text.len});
        }
        if (!(tb_str_has(tag, "-") || tb_str_has(tag, "_")) || !skip_past(&text, end))
            return text;
    }
}
