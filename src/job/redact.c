#include "job/redact.h"

#include "core/buf.h"
#include "core/utf8.h"

#include <ctype.h>
#include <stdio.h>
#include <strings.h>

/* So much of a secret's start counts as the secret, since whoever quoted it may have cut it. */
#define TELLING_LEN 12
/* A shorter secret is a placeholder for a server that wants none. It counts only as a whole word.
 */
#define SHORT_LEN 8
#define BACKSLASHES_MAX 7 /* What JSON inside JSON inside JSON makes of one. */

static bool starts_with_code(tb_str_t text, const char *lead, unsigned char byte, size_t *len) {
    char code[8];
    *len = (size_t)snprintf(code, sizeof code, "%s%02x", lead, byte);
    return text.len >= *len && strncasecmp(text.ptr, code, *len) == 0;
}

static size_t count_backslashes(tb_str_t text, size_t max) {
    size_t count = 0;
    while (count < text.len && count < max && text.ptr[count] == '\\')
        count++;
    return count;
}

/* The length of the spelling of `byte` that `text` starts with, or 0. A backslash of the secret is
 * matched alone, and its escapes go with the next byte. */
static size_t match_byte(tb_str_t text, char byte) {
    const size_t escapes = count_backslashes(text, 2 * BACKSLASHES_MAX);
    const tb_str_t rest = tb_str_skip(text, escapes);
    size_t len;
    if (escapes > 0 && starts_with_code(rest, "u00", (unsigned char)byte, &len))
        return escapes + len;
    if (byte == '\\' && escapes > 0)
        return 1;
    if (rest.len == 0)
        return 0;
    if (rest.ptr[0] == '%' && starts_with_code(rest, "%", (unsigned char)byte, &len))
        return escapes + len;
    return rest.ptr[0] == byte ? escapes + 1 : 0;
}

static bool is_alnum_at(tb_str_t text, size_t at) {
    return at < text.len && isalnum((unsigned char)text.ptr[at]);
}

/* The length of the secret's spelling at `at`, or 0. */
static size_t match_secret(tb_str_t text, size_t at, tb_str_t secret) {
    size_t matched = 0, end = at;
    for (size_t len; matched < secret.len; matched++, end += len)
        if ((len = match_byte(tb_str_skip(text, end), secret.ptr[matched])) == 0)
            break;
    /* The plain spelling may look like an escaped one, as a secret that holds "%25" does. */
    if (text.len - at >= secret.len && matched < secret.len &&
        tb_str_eq((tb_str_t){text.ptr + at, secret.len}, secret))
        return secret.len;
    if (matched < secret.len && matched < TELLING_LEN)
        return 0;
    const bool in_word = (at > 0 && is_alnum_at(text, at - 1)) || is_alnum_at(text, end);
    return secret.len < SHORT_LEN && in_word ? 0 : end - at;
}

tb_str_t tb_redact(tb_pool_t *pool, tb_str_t text, tb_str_t secret, size_t max) {
    tb_buf_t out = {0};
    for (size_t at = 0; at < text.len && out.len <= max;) {
        const size_t len = match_secret(text, at, secret);
        tb_buf_add(&out, len ? TB_STR(TB_REDACTED) : (tb_str_t){text.ptr + at, 1});
        at += len ? len : 1;
    }
    const tb_str_t kept = tb_utf8_mend(pool, tb_utf8_cut(tb_buf_str(&out), max));
    const tb_str_t result = tb_pool_copy(pool, tb_utf8_cut(kept, max));
    tb_buf_free(&out);
    return result;
}
