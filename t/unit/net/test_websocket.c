/* WebSocket framing. The frames with "Hello" are the examples of RFC 6455, section 5.7. */
#include "net/websocket_frame.h"
#include "support/unit.h"

/* What the reader makes of `bytes` if they come `step` at a time, as "1:Hello " or "bad ". */
static tb_str_t read_in_steps(tb_pool_t *pool, tb_str_t bytes, size_t step) {
    tb_ws_reader_t reader = {0};
    tb_str_t heard = TB_STR(""), rest = {bytes.ptr, 0}, payload;
    tb_ws_result_t result = TB_WS_NEEDS_MORE;
    for (size_t given = 0; given < bytes.len && result != TB_WS_MALFORMED; given += step) {
        rest.len += step < bytes.len - given ? step : bytes.len - given;
        for (tb_ws_opcode_t opcode;
             (result = tb_ws_next(&reader, &rest, &opcode, &payload)) == TB_WS_MESSAGE;)
            heard = tb_pool_printf(pool, "%s%d:%.*s ", heard.ptr, opcode, TB_FMT(payload));
    }
    tb_buf_free(&reader.fragments);
    return tb_pool_printf(pool, "%s%s", heard.ptr, result == TB_WS_MALFORMED ? "bad " : "");
}

static void test_fragments_join_around_a_ping_wherever_the_bytes_are_split(void **state) {
    const tb_str_t bytes = TB_STR("\x81\x05Hello\x01\x03Hel\x89\x02hi\x80\x02lo"
                                  "\x81\x7e\0\x01x\x82\x7f\0\0\0\0\0\0\0\x01y");
    for (size_t step = 1; step <= bytes.len; step++)
        assert_str(read_in_steps(((tb_test_t *)*state)->pool, bytes, step),
                   "1:Hello 9:hi 1:Hello 1:x 2:y ");
}

static void test_what_breaks_the_rules_is_refused_before_its_payload_comes(void **state) {
    const tb_str_t cases[] = {
        TB_STR("\x81\x85"),                            /* Masked. */
        TB_STR("\xc1\x01"),                            /* Compressed. */
        TB_STR("\x83\x01"),                            /* No such opcode. */
        TB_STR("\x80\x01"),                            /* Continues nothing. */
        TB_STR("\x01\x01x\x81\x01"),                   /* Begins inside another. */
        TB_STR("\x09\x01"),                            /* A ping in fragments. */
        TB_STR("\x89\x7e\0\x7e"),                      /* A long one. */
        TB_STR("\x01\x01x\x80\x7f\0\0\0\0\x01\0\0\0"), /* One byte past the limit. */
        TB_STR("\x81\x7f\xff\xff\xff\xff\xff\xff\xff\xff"),
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++)
        assert_str(read_in_steps(((tb_test_t *)*state)->pool, cases[i], 1), "bad ");
}

static void test_frames_are_masked_and_take_the_shortest_length(void **state) {
    const char *zeros = tb_pool_alloc(((tb_test_t *)*state)->pool, 65536);
    tb_buf_t out = {0};
    tb_ws_put(&out, TB_WS_TEXT, TB_STR("Hello"), 0x37fa213d);
    assert_str(tb_buf_str(&out), "\x81\x85\x37\xfa\x21\x3d\x7f\x9f\x4d\x51\x58");
    out.len = 0;
    tb_ws_put(&out, TB_WS_TEXT, (tb_str_t){zeros, 126}, 1);
    assert_memory_equal(out.data, "\x81\xfe\0\x7e", 4);
    out.len = 0;
    tb_ws_put(&out, TB_WS_TEXT, (tb_str_t){zeros, 65536}, 1);
    assert_memory_equal(out.data, "\x81\xff\0\0\0\0\0\x01\0\0", 10);
    tb_buf_free(&out);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_fragments_join_around_a_ping_wherever_the_bytes_are_split),
        TB_TEST(test_what_breaks_the_rules_is_refused_before_its_payload_comes),
        TB_TEST(test_frames_are_masked_and_take_the_shortest_length),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
