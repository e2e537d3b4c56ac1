/* UTF-8, addresses and image headers. */
#include "core/address.h"
#include "core/scan.h"
#include "core/utf8.h"
#include "history/image.h"
#include "support/unit.h"

#include <string.h>

static void test_utf8_refuses_what_unicode_does(void **state) {
    (void)state;
    assert_true(tb_utf8_valid(TB_STR("a\0\xc2\x80\xed\x9f\xbf\xf4\x8f\xbf\xbf")));
    static const char *const bad[] = {
        "\x80", "\xc0\xaf", "\xe0\x9f\xbf", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\xe2\x9c", "\xff"};
    for (size_t i = 0; i < TB_COUNT(bad); i++)
        assert_false(tb_utf8_valid(tb_str(bad[i])));
    assert_str(tb_utf8_cut(TB_STR("a\xe2\x9c\x93"), 3), "a");
}

static void test_a_scan_stops_at_any_byte_in_any_place(void **state) {
    (void)state;
    char text[40];
    for (size_t at = 0; at < sizeof text; at++) {
        for (int byte = 0; byte < 256; byte++) {
            memset(text, 'a', sizeof text);
            text[at] = (char)byte;
            const bool is_plain = byte >= ' ' && byte < 0x80 && byte != '"' && byte != '\\';
            assert_int_equal(tb_scan_ascii(TB_BYTES_OF(text)), byte < 0x80 ? sizeof text : at);
            assert_int_equal(tb_scan_unescaped(TB_BYTES_OF(text)), is_plain ? sizeof text : at);
        }
    }
}

static void test_escaping_leaves_no_control_character(void **state) {
    (void)state;
    char out[64];
    const size_t len = tb_utf8_escape(out, sizeof out, TB_STR("é\n\x1b[m\xc2\x9b\xff"));
    assert_str(((tb_str_t){out, len}), "é\\x0a\\x1b[m\\xc2\\x9b\\xff");
}

static void test_addresses(void **state) {
    (void)state;
    static const char *const good[][2] = {{"localhost:1", "localhost:1"},
                                          {"http://a.b-c:65535/", "a.b-c:65535"},
                                          {"[::1]:9090", "[::1]:9090"},
                                          {"unix:///a b", "/a b"}};
    static const char *const bad[] = {"",           "host",   ":1",    "host:0",
                                      "host:65536", "::1:80", "a:1/x", "unix:"};
    tb_address_t address;
    for (size_t i = 0; i < TB_COUNT(good); i++) {
        assert_true(tb_address_parse(good[i][0], &address, &(tb_err_t){0}));
        assert_str(address.place, good[i][1]);
    }
    for (size_t i = 0; i < TB_COUNT(bad); i++)
        assert_false(tb_address_parse(bad[i], &address, &(tb_err_t){0}));
}

static void test_an_image_is_known_only_once_its_size_is(void **state) {
    const tb_test_t *test = *state;
    const struct {
        tb_str_t bytes;
        const char *type;
    } headers[] = {
        {TB_STR("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\2\0\0\0\3"), "image/png"},
        {TB_STR("GIF89a\2\1\3\0"), "image/gif"},
        {TB_STR("\xff\xd8\xff\xc4\0\3x\xff\xff\xc2\0\0\x08\0\3\1\2"), "image/jpeg"},
        {TB_STR("RIFF....WEBPVP8 ..........\2\1\3\0"), "image/webp"},
        {TB_STR("RIFF....WEBPVP8L..../\1\x81\0\0"), "image/webp"},
        {TB_STR("RIFF....WEBPVP8X........\1\1\0\2\0\0"), "image/webp"},
    };
    for (size_t i = 0; i < TB_COUNT(headers); i++) {
        tb_image_t image;
        for (size_t len = 0; len < headers[i].bytes.len; len++)
            assert_false(tb_image_inspect(
                tb_pool_copy(test->pool, (tb_str_t){headers[i].bytes.ptr, len}), &image));
        assert_true(tb_image_inspect(headers[i].bytes, &image));
        assert_string_equal(image.media_type, headers[i].type);
        assert_int_equal(image.width, 258);
        assert_int_equal(image.height, 3);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_utf8_refuses_what_unicode_does),
        TB_TEST(test_a_scan_stops_at_any_byte_in_any_place),
        TB_TEST(test_escaping_leaves_no_control_character),
        TB_TEST(test_addresses),
        TB_TEST(test_an_image_is_known_only_once_its_size_is),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
