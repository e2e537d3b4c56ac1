/* 0: an image. 1: a URL, and on the next line a reference. 2: an address. 3: any text. 4: a secret,
 * and after that line a text to take it out of. */
#include "core/address.h"
#include "core/redact.h"
#include "history/image.h"
#include "net/url.h"
#include "support.h"

#include <openssl/asn1.h>

static void read_image(tb_str_t input) {
    tb_image_t image, start;
    const bool is_image = tb_image_inspect(input, &image);
    REQUIRE(!is_image || (image.width > 0 && image.height > 0 &&
                          tb_str_starts(tb_str(image.media_type), "image/")));
    if (tb_image_inspect((tb_str_t){input.ptr, input.len / 2}, &start))
        REQUIRE(is_image && start.width == image.width && start.height == image.height);
}

static void read_url(tb_pool_t *pool, const char *text, const char *reference) {
    tb_url_t url, other;
    tb_err_t err;
    REQUIRE(tb_str_is_word(tb_str(tb_url_escape(pool, tb_str(reference))), "%-._~"));
    if (!tb_url_parse(pool, text, &url, &err))
        return;
    const char *joined = tb_url_join(pool, &url, "/v1?a=b");
    REQUIRE(!strpbrk(joined, " \r\n"));
    REQUIRE(tb_url_parse(pool, joined, &other, &err) && tb_str_eq(url.origin, other.origin));
    const char *followed = tb_url_follow(pool, text, reference);
    if (followed)
        REQUIRE(tb_url_parse(pool, followed, &other, &err) && url.host.len == other.host.len &&
                strncasecmp(url.host.ptr, other.host.ptr, url.host.len) == 0);
}

static void read_address(const char *text) {
    tb_address_t address;
    if (!tb_address_parse(text, &address, &(tb_err_t){0}))
        return;
    REQUIRE(address.place.len > 0);
    if (address.is_unix)
        return;
    const tb_host_port_t parts = tb_address_split(&address);
    REQUIRE(parts.port[0] && strstr(text, parts.host) &&
            tb_str_take_end(&address.place, parts.port));
}

/* A second opinion. OpenSSL's decoder refuses overlong forms, and leaves the range to its caller.
 */
static bool is_utf8_for_openssl(tb_str_t text) {
    while (text.len > 0) {
        unsigned long code;
        const int len = UTF8_getc((const unsigned char *)text.ptr, (int)text.len, &code);
        if (len <= 0 || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff))
            return false;
        text = tb_str_skip(text, (size_t)len);
    }
    return true;
}

static void read_text(tb_pool_t *pool, tb_str_t input) {
    REQUIRE(tb_utf8_valid(input) == is_utf8_for_openssl(input));
    const tb_str_t text = tb_utf8_repair(pool, input);
    REQUIRE(tb_utf8_valid(text) && tb_utf8_valid(input) == tb_str_eq(text, input));
    const tb_str_t cut = tb_utf8_cut(text, input.len / 2);
    REQUIRE(tb_utf8_valid(cut) && cut.len <= input.len / 2 && cut.len + 3 >= input.len / 2);

    char shown[100];
    tb_str_t escaped = {shown, tb_utf8_escape(shown, sizeof shown, input)};
    while (escaped.len > 0) {
        uint32_t code;
        const size_t len = tb_utf8_next(escaped, &code);
        REQUIRE(len > 0 && !tb_utf8_is_control(code));
        take(&escaped, len);
    }

    tb_buf_t quoted = {0};
    tb_json_quote(&quoted, input);
    const tb_json_t *value = tb_json_read(pool, tb_buf_str(&quoted), &(tb_err_t){0});
    REQUIRE(value && quoted.len <= tb_json_size(text) + 2);
    REQUIRE(tb_str_eq(text, tb_json_string(value)));
    tb_buf_free(&quoted);
}

static void redact(tb_pool_t *pool, tb_str_t secret, tb_str_t text) {
    if (!tb_str_is_visible(secret))
        return;
    const tb_str_t shown = tb_redact(pool, text, secret, 200);
    REQUIRE(tb_utf8_valid(shown) && shown.len <= 200);
    /* A secret that is much like the stand-in can be found in that. */
    if (secret.len >= strlen(TB_REDACTED) && !strpbrk(secret.ptr, "[]"))
        REQUIRE(!tb_str_has(shown, secret.ptr));
    REQUIRE(tb_utf8_valid(tb_conceal(pool, shown, secret, "it")));
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    tb_str_t rest = input, first = {0};
    tb_str_next_line(&rest, &first);
    first = tb_pool_copy(pool, first);
    mode %= 5;
    if (mode == 0)
        read_image(input);
    else if (mode == 1)
        read_url(pool, first.ptr, tb_pool_copy(pool, rest).ptr);
    else if (mode == 2)
        read_address(first.ptr);
    else if (mode == 3)
        read_text(pool, input);
    else
        redact(pool, first, rest);
}
