#include "history/pieces.h"

#include "history/piece_text.h"

/* Small fields share one piece. That piece is stored again whenever one of them changes, so it must
 * stay small itself. */
#define SMALL_FIELD_MAX 200
#define SMALL_FIELDS_MAX 512

typedef struct {
    tb_pool_t *pool;
    tb_pool_t *scratch;
    tb_split_request_t *split;
    size_t marks_found; /* May be more than the split can hold. */
} splitter_t;

static tb_split_list_t *open_list(const splitter_t *splitter, tb_piece_list_t name, size_t room) {
    tb_split_list_t *list = &splitter->split->lists[name];
    *list = (tb_split_list_t){true, .items = TB_NEW(splitter->pool, tb_split_piece_t, room)};
    return list;
}

/* `text` must be JSON within the reader's limits. */
static const tb_json_t *read_again(tb_pool_t *pool, tb_str_t text) {
    return tb_json_read_stored(pool, text, TB_JSON_DOCUMENT_DEPTH_MAX, &(tb_err_t){0});
}

/* Adds a piece that is not one span of the request, and frees `text`. */
static void add_written(const splitter_t *splitter, tb_split_list_t *list, tb_buf_t *text) {
    const tb_str_t span = tb_pool_copy(splitter->pool, tb_buf_str(text));
    list->items[list->count++] =
        (tb_split_piece_t){tb_piece_hash(read_again(splitter->scratch, span), false), .span = span};
    tb_buf_free(text);
}

static void split_items(const splitter_t *splitter, tb_piece_list_t name, const tb_json_t *array,
                        bool drops_marks) {
    tb_split_list_t *list = open_list(splitter, name, array->length);
    list->drops_marks = drops_marks;
    TB_JSON_EACH_ITEM (item, array)
        list->items[list->count++] =
            (tb_split_piece_t){tb_piece_hash(item, drops_marks), .span = item->span};
}

/* ---- Fields ---- */

static void add_large_field(tb_split_list_t *list, const tb_json_t *field) {
    tb_json_t alone = *field;
    alone.next = NULL;
    const tb_json_t object = {TB_JSON_OBJECT, .length = 1, .span = field->span, .first = &alone};
    list->items[list->count++] =
        (tb_split_piece_t){tb_piece_hash(&object, false), field->span, field->key_span};
}

static bool is_among(const tb_json_t *member, const tb_json_t *const *members, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (members[i] == member)
            return true;
    return false;
}

/* Takes the members of `object` that are not among `others`. */
static void split_fields(const splitter_t *splitter, tb_piece_list_t name, const tb_json_t *object,
                         const tb_json_t *const *others, size_t other_count) {
    tb_split_list_t *list = open_list(splitter, name, object->length + 1);
    tb_buf_t small = {0};
    TB_JSON_DOCUMENT (&small)
        TB_JSON_EACH_MEMBER (field, object) {
            const size_t size = field->key_span.len + field->span.len;
            if (is_among(field, others, other_count))
                continue;
            if (size <= SMALL_FIELD_MAX && small.len + size <= SMALL_FIELDS_MAX)
                tb_json_add_member(&small, field);
            else
                add_large_field(list, field);
        }
    add_written(splitter, list, &small);
}

/* ---- Cache marks ---- */

static void add_mark(splitter_t *splitter, tb_cache_mark_t mark, const tb_json_t *value) {
    if (splitter->marks_found++ >= TB_CACHE_MARKS_MAX)
        return;
    tb_buf_t text = {0};
    tb_piece_write(&text, value, false);
    mark.value = tb_pool_copy(splitter->pool, tb_buf_str(&text));
    tb_buf_free(&text);
    splitter->split->marks[splitter->marks_found - 1] = mark;
}

/* `place` is the path to `array`.
 * NOLINTNEXTLINE(misc-no-recursion): no deeper than TB_CACHE_MARK_DEPTH. */
static void find_marks(splitter_t *splitter, const tb_json_t *array, tb_cache_mark_t place) {
    uint64_t *position = &place.path[place.depth++];
    TB_JSON_EACH_ITEM (item, array) {
        const tb_json_t *member = tb_json_get(item, TB_CACHE_MARK_KEY);
        if (tb_is_cache_mark(member))
            add_mark(splitter, place, member);
        if (place.depth < TB_CACHE_MARK_DEPTH)
            find_marks(splitter, tb_json_get(item, "content"), place);
        ++*position;
    }
}

/* ---- A request ---- */

static void split_headers(const splitter_t *splitter, tb_headers_t headers) {
    tb_buf_t text = {0};
    TB_JSON_IN_ARRAY (&text, NULL)
        for (size_t i = 0; i < headers.count; i++)
            TB_JSON_IN_ARRAY (&text, NULL) {
                tb_json_add_string(&text, NULL, headers.items[i].name);
                tb_json_add_string(&text, NULL, headers.items[i].value);
            }
    add_written(splitter, open_list(splitter, TB_PIECES_HEADERS, 1), &text);
}

static void split_body(splitter_t *splitter, const tb_json_t *body) {
    const tb_json_t *arrays[TB_PIECE_LISTS] = {0};
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++) {
        const tb_json_t *member = tb_json_get(body, tb_piece_list_names[name]);
        if (tb_piece_list_is_array(name) && tb_json_is(member, TB_JSON_ARRAY))
            arrays[name] = member;
        find_marks(splitter, arrays[name], (tb_cache_mark_t){.list = name});
    }
    /* An agent with many marks does not move them, and each line would have to repeat them all. */
    const bool drops_marks = splitter->marks_found <= TB_CACHE_MARKS_MAX;
    splitter->split->mark_count = drops_marks ? splitter->marks_found : 0;
    split_fields(splitter, TB_PIECES_FIELDS, body, arrays, TB_COUNT(arrays));
    for (tb_piece_list_t name = 0; name < TB_PIECE_LISTS; name++)
        if (arrays[name])
            split_items(splitter, name, arrays[name], drops_marks);
}

/* A later request may name this one's response, and then needs all of its input as items. */
static void split_context(const splitter_t *splitter, const tb_json_t *body,
                          const tb_json_t *filled) {
    const tb_json_t *input = tb_json_get(filled ? filled : body, "input");
    if (filled && tb_json_is(input, TB_JSON_ARRAY)) {
        split_items(splitter, TB_PIECES_CONTEXT, input,
                    splitter->marks_found <= TB_CACHE_MARKS_MAX);
    } else if (tb_json_is(input, TB_JSON_STRING)) {
        tb_buf_t item = {0};
        TB_JSON_DOCUMENT (&item) {
            tb_json_add_cstring(&item, "role", "user");
            tb_json_add_raw(&item, "content", input->span);
        }
        add_written(splitter, open_list(splitter, TB_PIECES_CONTEXT, 1), &item);
    }
}

const tb_split_request_t *tb_request_split(tb_pool_t *pool, tb_endpoint_t endpoint,
                                           const tb_json_t *body, const tb_json_t *filled,
                                           tb_headers_t headers) {
    splitter_t splitter = {pool, tb_pool_new(), .split = TB_NEW(pool, tb_split_request_t, 1)};
    if (headers.count > 0)
        split_headers(&splitter, headers);
    const tb_json_t *inner = tb_json_get(body, TB_COUNTED_REQUEST_KEY);
    if (endpoint == TB_ENDPOINT_GEMINI_COUNT && tb_json_is(inner, TB_JSON_OBJECT)) {
        split_fields(&splitter, TB_PIECES_OUTER, body, &inner, 1);
        body = inner;
    }
    /* The input of an embedding is no history, and may be thousands of token numbers. */
    if (endpoint == TB_ENDPOINT_EMBEDDINGS)
        split_fields(&splitter, TB_PIECES_FIELDS, body, NULL, 0);
    else
        split_body(&splitter, body);
    if (endpoint == TB_ENDPOINT_RESPONSES)
        split_context(&splitter, body, filled);
    tb_pool_free(splitter.scratch);
    return splitter.split;
}

const tb_split_request_t *tb_output_split(tb_pool_t *pool, const tb_json_t *output) {
    const splitter_t splitter = {pool, .split = TB_NEW(pool, tb_split_request_t, 1)};
    split_items(&splitter, TB_PIECES_OUTPUT, output, false);
    return splitter.split;
}

tb_str_t tb_split_piece_text(tb_pool_t *pool, const tb_split_list_t *list,
                             const tb_split_piece_t *piece) {
    tb_pool_t *scratch = tb_pool_new();
    tb_buf_t out = {0};
    const bool is_member = piece->key_span.len > 0;
    if (is_member)
        tb_buf_printf(&out, "{%.*s:", TB_FMT(piece->key_span));
    tb_piece_write(&out, read_again(scratch, piece->span), list->drops_marks);
    if (is_member)
        tb_json_close_object(&out);
    tb_pool_free(scratch); /* First, since a piece may be very large. */
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return text;
}
