#include "net/sse.h"
#include "support/unit.h"

#include <string.h>

static void read_into(tb_buf_t *out, tb_sse_t *sse, tb_str_t input) {
    tb_sse_event_t event;
    tb_sse_result_t result;
    while ((result = tb_sse_next(sse, &input, &event)) == TB_SSE_EVENT)
        tb_buf_printf(out, "[%.*s|%.*s]", TB_FMT(event.name), TB_FMT(event.data));
    assert_int_equal(result, TB_SSE_NEEDS_MORE);
    assert_int_equal(input.len, 0);
}

/* In three reads, cut at every pair of places. */
static void check(const char *stream, const char *expected) {
    const size_t len = strlen(stream);
    for (size_t first = 0; first <= len; first++) {
        for (size_t second = first; second <= len; second++) {
            tb_sse_t sse = {0};
            tb_buf_t out = {0};
            read_into(&out, &sse, (tb_str_t){stream, first});
            read_into(&out, &sse, (tb_str_t){stream + first, second - first});
            read_into(&out, &sse, (tb_str_t){stream + second, len - second});
            assert_str(tb_buf_str(&out), expected);
            tb_buf_free(&out);
            tb_sse_free(&sse);
        }
    }
}

static void test_lines_end_in_any_of_three_ways(void **state) {
    (void)state;
    check("data: a\n\ndata: b\r\rdata: c\r\n\r\ndata: d\r\ndata: é\r\n\n", "[|a][|b][|c][|d\né]");
}

static void test_only_the_first_bom_is_skipped(void **state) {
    (void)state;
    check("\xef\xbb\xbf"
          "data: a\n\n\xef\xbb\xbf"
          "data: b\n\n",
          "[|a]");
}

static void test_fields_follow_the_standard(void **state) {
    (void)state;
    check(": note\nevent: e\nid: 1\nData: no\ndata:  a:b\ndata\ndata:c\n\n", "[e| a:b\n\nc]");
    check("event: lost\n\ndata:\n\n", "[|]");
    check("event: e\ndata: a\n\ndata: b\n\ndata: cut\n", "[e|a][|b]");
}

static void test_an_error_field_is_an_event(void **state) {
    (void)state;
    check("error: {}\n\ndata: [DONE]\n\n", "[error|{}][|[DONE]]");
}

static size_t bytes_until_refused(tb_str_t piece) {
    tb_sse_t sse = {0};
    size_t total = 0;
    for (tb_str_t input = piece; total <= 2 * TB_SSE_EVENT_MAX; input = piece, total += piece.len)
        if (tb_sse_next(&sse, &input, &(tb_sse_event_t){0}) == TB_SSE_TOO_LARGE)
            break;
    tb_sse_free(&sse);
    return total;
}

static void test_a_line_and_an_event_are_bounded(void **state) {
    const tb_test_t *test = *state;
    const tb_str_t line = tb_pool_printf(test->pool, "data:%*s\n", (int)TB_MIB, "");
    assert_int_equal(bytes_until_refused((tb_str_t){line.ptr, TB_MIB}), TB_SSE_EVENT_MAX);
    assert_int_equal(bytes_until_refused(line), TB_SSE_EVENT_MAX / TB_MIB * line.len);
}

static void test_an_id_counts_once_its_event_is_whole(void **state) {
    (void)state;
    tb_sse_t sse = {0};
    tb_buf_t out = {0};
    read_into(&out, &sse, TB_STR("id: 1\nretry: 250\n\nretry: soon\nid: 2\ndata: a\n"));
    assert_str(tb_buf_str(&sse.last_id), "1");
    assert_int_equal(sse.retry, 250);
    read_into(&out, &sse, TB_STR("\ndata: b\n\n"));
    assert_str(tb_buf_str(&sse.last_id), "2");
    tb_buf_free(&out);
    tb_sse_free(&sse);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_lines_end_in_any_of_three_ways),
        cmocka_unit_test(test_only_the_first_bom_is_skipped),
        cmocka_unit_test(test_fields_follow_the_standard),
        cmocka_unit_test(test_an_error_field_is_an_event),
        cmocka_unit_test(test_an_id_counts_once_its_event_is_whole),
        TB_TEST(test_a_line_and_an_event_are_bounded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
