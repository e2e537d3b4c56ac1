#include "mcp/structured.h"

#include <stdlib.h>
#include <string.h>

#define REPEAT_NOTE "\"[given above]\""
#define IMAGE_NOTE "\"[the image above]\""
#define EXCERPT_MIN 32 /* A shorter string may occur in the text by chance. */
#define DEPTH_MAX 16
/* Bounds the time of the search, in bytes compared. What is left after that is written as it is. */
#define WORK_MAX (192 * TB_MIB)
#define COMPARISON_WORK 16

/* A piece is a value that the model already has: an item of `content`, the item's text or data, or
 * the JSON in that text. */
typedef struct {
    tb_pool_t *pool;
    const tb_mcp_shown_t *shown;
    const tb_json_t **pieces;
    size_t count, capacity;
    size_t last_match; /* A list is usually repeated in order, so the search starts here. */
    size_t work;
} search_t;

static void add_piece(search_t *search, const tb_json_t *piece) {
    if (!piece)
        return;
    search->pieces = tb_grow(search->pieces, search->count, &search->capacity, sizeof(void *));
    search->pieces[search->count++] = piece;
}

/* `holder` is an item of `content`, or the resource in an item. */
static void add_pieces_of(search_t *search, const tb_json_t *holder) {
    const tb_json_t *text = tb_json_get(holder, "text");
    add_piece(search, holder);
    add_piece(search, text);
    add_piece(search, tb_json_get(holder, "data"));
    add_piece(search, tb_json_get(holder, "blob"));
    if (text)
        add_piece(search, tb_json_read(search->pool, tb_json_string(text), &(tb_err_t){0}));
}

/* Returns the base64 of a data URL, and any other string unchanged. */
static tb_str_t without_data_prefix(tb_str_t string) {
    const char *comma = tb_str_starts(string, "data:") ? memchr(string.ptr, ',', string.len) : NULL;
    tb_str_t prefix = {string.ptr, comma ? (size_t)(comma - string.ptr) + 1 : 0};
    return tb_str_take_end(&prefix, ";base64,")
               ? tb_str_skip(string, (size_t)(comma - string.ptr) + 1)
               : string;
}

static bool is_same(search_t *search, const tb_json_t *value, const tb_json_t *piece) {
    search->work += COMPARISON_WORK;
    if (value->type != piece->type)
        return false;
    if (value->type == TB_JSON_STRING) {
        const tb_str_t data = without_data_prefix(value->string);
        if (piece->string.len != value->string.len && piece->string.len != data.len)
            return false;
        search->work += data.len;
        return tb_str_eq(value->string, piece->string) || tb_str_eq(data, piece->string);
    }
    if (value->length != piece->length)
        return false;
    search->work += value->span.len;
    tb_pool_t *pool = tb_pool_new();
    const bool is_equal = tb_json_equal(pool, value, piece);
    tb_pool_free(pool);
    return is_equal;
}

static bool is_piece(search_t *search, const tb_json_t *value) {
    for (size_t i = 0; i < search->count && search->work < WORK_MAX; i++) {
        const size_t at = (search->last_match + i) % search->count;
        if (is_same(search, value, search->pieces[at])) {
            search->last_match = at;
            return true;
        }
    }
    return false;
}

static bool is_excerpt(search_t *search, tb_str_t string) {
    const tb_str_t text = search->shown->text;
    if (string.len < EXCERPT_MIN || string.len > text.len || search->work >= WORK_MAX)
        return false;
    search->work += text.len;
    return memmem(text.ptr, text.len, string.ptr, string.len) != NULL;
}

/* The key of an object with one member is taken for a wrapper, such as "result" or "content". With
 * more members, the keys tell the model something. */
/* NOLINTNEXTLINE(misc-no-recursion): no deeper than DEPTH_MAX. */
static bool is_shown(search_t *search, const tb_json_t *value, unsigned depth) {
    if (is_piece(search, value) || is_excerpt(search, tb_json_string(value)))
        return true;
    const bool is_list = value->type == TB_JSON_ARRAY && value->length > 0;
    const bool is_wrapper = value->type == TB_JSON_OBJECT && value->length == 1;
    if (depth == DEPTH_MAX || !(is_list || is_wrapper))
        return false;
    for (const tb_json_t *child = value->first; child; child = child->next)
        if (!is_shown(search, child, depth + 1))
            return false;
    return true;
}

static void put_value(search_t *search, tb_buf_t *out, const tb_json_t *value, unsigned depth);

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than DEPTH_MAX. */
static void put_children(search_t *search, tb_buf_t *out, const tb_json_t *value, unsigned depth) {
    const bool is_object = value->type == TB_JSON_OBJECT;
    tb_buf_puts(out, is_object ? "{" : "[");
    for (const tb_json_t *child = value->first; child; child = child->next) {
        if (is_object) {
            tb_buf_add(out, child->key_span);
            tb_buf_puts(out, ":");
        }
        put_value(search, out, child, depth + 1);
        if (child->next)
            tb_buf_puts(out, ",");
    }
    tb_buf_puts(out, is_object ? "}" : "]");
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than DEPTH_MAX. */
static void put_value(search_t *search, tb_buf_t *out, const tb_json_t *value, unsigned depth) {
    const tb_mcp_shown_t *shown = search->shown;
    const bool is_long = value->span.len > strlen(REPEAT_NOTE);
    const bool has_children =
        (value->type == TB_JSON_ARRAY || value->type == TB_JSON_OBJECT) && value->length > 0;
    if (is_long && is_shown(search, value, depth)) {
        tb_buf_puts(out, REPEAT_NOTE);
    } else if (is_long && value->type == TB_JSON_STRING &&
               shown->show_image(shown->ctx, without_data_prefix(value->string))) {
        add_piece(search, value);
        tb_buf_puts(out, IMAGE_NOTE);
    } else if (has_children && depth < DEPTH_MAX) {
        put_children(search, out, value, depth);
    } else {
        tb_buf_add(out, value->span);
    }
}

void tb_mcp_structured_put(tb_buf_t *out, const tb_json_t *structured,
                           const tb_mcp_shown_t *shown) {
    search_t search = {.pool = tb_pool_new(), .shown = shown};
    TB_JSON_EACH_ITEM (item, shown->content) {
        add_pieces_of(&search, item);
        add_pieces_of(&search, tb_json_get(item, "resource"));
    }
    if (!is_shown(&search, structured, 0))
        put_value(&search, out, structured, 0);
    free(search.pieces);
    tb_pool_free(search.pool);
}
