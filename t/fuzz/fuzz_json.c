/* 0: server-sent events. 1: one JSON document. 2: several, one a line. */
#include "core/utf8.h"
#include "net/sse.h"
#include "support.h"
#include "json/json.h"

#define SPAN_DEPTH_CHECKED 8 /* Each level reads its text again. */

static void read_events(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    tb_sse_t sse = {0};
    while (input.len > 0) {
        tb_str_t piece = cut(&input);
        for (tb_sse_event_t event; tb_sse_next(&sse, &piece, &event) == TB_SSE_EVENT;) {
            note(seen, 0, event.name);
            note(seen, 1, event.data);
        }
        REQUIRE(piece.len == 0 && sse.last_id.len <= TB_SSE_ID_MAX);
    }
    note(seen, 2, tb_buf_str(&sse.last_id));
    note(seen, 3, TB_BYTES_OF(sse.retry));
    tb_sse_free(&sse);
}

static bool means(tb_pool_t *pool, tb_str_t text, const tb_json_t *value) {
    return tb_json_equal(pool, tb_json_read(pool, text, &(tb_err_t){0}), value);
}

/* Checks each span, and writes the value from what was decoded. Returns the number of keys and
 * values. NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static size_t check_and_write(tb_pool_t *pool, const tb_json_t *value, int depth, tb_buf_t *out) {
    REQUIRE(depth > SPAN_DEPTH_CHECKED || means(pool, value->span, value));
    size_t count = 1;
    if (value->type == TB_JSON_STRING) {
        REQUIRE(tb_utf8_valid(value->string));
        tb_json_add_string(out, NULL, value->string);
    } else if (value->type == TB_JSON_ARRAY) {
        TB_JSON_IN_ARRAY (out, NULL)
            TB_JSON_EACH_ITEM (item, value)
                count += check_and_write(pool, item, depth + 1, out);
    } else if (value->type == TB_JSON_OBJECT) {
        TB_JSON_IN_OBJECT (out, NULL) {
            TB_JSON_EACH_MEMBER (member, value) {
                const tb_json_t *key = tb_json_read(pool, member->key_span, &(tb_err_t){0});
                REQUIRE(key && tb_str_eq(key->string, member->key));
                tb_json_add_key(out, member->key);
                count += 1 + check_and_write(pool, member, depth + 1, out);
            }
        }
    } else {
        tb_json_add_raw(out, NULL, value->span);
    }
    return count;
}

static void check_tree(tb_pool_t *pool, tb_str_t input, const tb_json_t *value) {
    REQUIRE(tb_str_eq(value->span, tb_str_trim(input)) && !memchr(input.ptr, 0, input.len));
    tb_buf_t out = {0};
    REQUIRE(check_and_write(pool, value, 0, &out) == tb_json_count_values(input));
    REQUIRE(is_json(tb_buf_str(&out)) && means(pool, tb_buf_str(&out), value));
    out.len = 0;
    tb_json_print_indented(&out, value);
    REQUIRE(means(pool, tb_buf_str(&out), value));
    tb_buf_free(&out);
}

static void read_document(tb_pool_t *pool, tb_str_t input) {
    tb_err_t err = {""};
    const tb_json_t *value = tb_json_read(pool, input, &err);
    REQUIRE(value || err.text[0]);
    if (value)
        check_tree(pool, input, value);
    /* Skipping changes neither what is valid nor any span. */
    const tb_json_t *shallow = tb_json_read_stored(pool, input, 1, &err);
    REQUIRE((shallow != NULL) == tb_json_is_valid(input));
    REQUIRE(!value ||
            (shallow && shallow->length == value->length && tb_str_eq(shallow->span, value->span)));
    const tb_json_rules_t unambiguous = {TB_JSON_DOCUMENT_DEPTH_MAX, TB_JSON_VALUES_MAX,
                                         .refuses_repeated_keys = true};
    REQUIRE(value || !tb_json_read_with(pool, input, &unambiguous, &err));
    tb_str_t object;
    if (tb_json_object_text(pool, input, &object, &err)) {
        REQUIRE(is_json(object) && !tb_str_has(object, "\n"));
        REQUIRE(tb_json_find_lone_surrogate(object) == object.len);
        value = tb_json_read(pool, tb_str_trim(input), &err); /* Of form feeds too. */
        REQUIRE(tb_json_is(value, TB_JSON_OBJECT) ? means(pool, object, value)
                                                  : tb_str_is(object, "{}"));
    }
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    if (mode % 3 == 0)
        require_same_in_pieces(read_events, input);
    else if (mode % 3 == 1)
        read_document(pool, input);
    else
        for (tb_str_t line; tb_str_next_line(&input, &line);)
            read_document(pool, line);
}
