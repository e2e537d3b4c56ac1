/* 0: server-sent events. 1: one JSON document. 2: a series of them, one a line. */
#include "net/sse.h"
#include "support.h"
#include "json/json_lift.h"
#include "json/json_series.h"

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

static bool spells(tb_str_t text, const json_t *value) {
    json_t *parsed = tb_json_parse(text, &(tb_err_t){0});
    const bool is_same = json_equal(parsed, value);
    json_decref(parsed);
    return is_same;
}

static void require_parts(const json_t *value, tb_str_t text) {
    tb_str_t rest = text, key, part;
    size_t count = 0;
    while (json_is_array(value) && tb_json_next_item(&rest, &part))
        REQUIRE(spells(part, json_array_get(value, count++)));
    REQUIRE(count == json_array_size(value));
    if (!json_is_object(value))
        return;
    for (; tb_json_next_member(&rest, &key, &part); count++)
        if (count < 8 && tb_str_is(key, "a") && !tb_str_has(text, "\\"))
            REQUIRE(spells(tb_json_member(text, "a"), json_object_get(value, "a")));
    REQUIRE(count >= json_object_size(value));
}

static void read_document(tb_pool_t *pool, tb_str_t input) {
    tb_err_t err;
    json_t *value = tb_json_parse(input, &err), *outline = tb_json_parse_outline(input, &err);
    if (value) {
        REQUIRE(json_equal(value, outline));
        require_parts(value, input);
    }
    const size_t flags = JSON_DECODE_ANY | JSON_ALLOW_NUL | JSON_DECODE_INT_AS_REAL;
    json_t *plain = json_loadb(input.ptr, input.len, flags, NULL);
    json_t *lifted = tb_json_load_lifted(input, flags);
    /* jansson overlooks a NUL after a number or a word. */
    REQUIRE(memchr(input.ptr, 0, input.len) ? !value : !plain || json_equal(plain, value));
    REQUIRE(!lifted || json_equal(plain, lifted));
    tb_str_t object;
    if (tb_json_object_text(pool, input, &object, &err)) {
        REQUIRE(is_json(object) && !tb_str_has(object, "\n"));
        json_t *trimmed = tb_json_parse(tb_str_trim(input), &err); /* Of form feeds too. */
        REQUIRE(json_is_object(trimmed) ? spells(object, trimmed) : tb_str_is(object, "{}"));
        json_decref(trimmed);
    }
    json_decref(lifted);
    json_decref(plain);
    json_decref(outline);
    json_decref(value);
}

static void read_series(tb_str_t input) {
    tb_json_series_t series = {0};
    for (tb_str_t line; tb_str_next_line(&input, &line);) {
        tb_err_t err;
        json_t *expected = tb_json_parse(line, &err);
        const json_t *value = tb_json_series_next(&series, line, &err);
        REQUIRE(expected ? json_equal(expected, value) : !value);
        json_decref(expected);
    }
    tb_json_series_free(&series);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    if (mode % 3 == 0)
        require_same_in_pieces(read_events, input);
    else if (mode % 3 == 1)
        read_document(pool, input);
    else
        read_series(input);
}
