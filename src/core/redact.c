#include "core/redact.h"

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
#define BACKSLASHES_MAX 15 /* Enough for JSON inside JSON inside JSON. */

/* Gives the length of the spelling of `byte` that `text` starts with, or 0. */
typedef size_t spelling_t(tb_str_t text, char byte);

static size_t as_plain(tb_str_t text, char byte) {
    return text.len > 0 && text.ptr[0] == byte;
}

static size_t as_code(tb_str_t text, const char *lead, char byte) {
    if (!tb_str_starts(text, lead))
        return 0;
    char code[8];
    const size_t len = (size_t)snprintf(code, sizeof code, "%s%02x", lead, (unsigned char)byte);
    return text.len >= len && strncasecmp(text.ptr, code, len) == 0 ? len : 0;
}

static size_t as_in_url(tb_str_t text, char byte) {
    const size_t len = as_code(text, "%", byte);
    return len ? len : as_plain(text, byte);
}

/* A backslash of the secret is matched alone, and its escapes go with the next byte. */
static size_t as_in_json(tb_str_t text, char byte) {
    size_t escapes = 0;
    while (escapes < text.len && escapes < BACKSLASHES_MAX && text.ptr[escapes] == '\\')
        escapes++;
    const tb_str_t rest = tb_str_skip(text, escapes);
    const size_t code_len = escapes > 0 ? as_code(rest, "u00", byte) : 0;
    if (code_len > 0)
        return escapes + code_len;
    if (byte == '\\')
        return escapes > 0;
    return as_plain(rest, byte) ? escapes + 1 : 0;
}

static bool is_alnum_at(tb_str_t text, size_t at) {
    return at < text.len && isalnum((unsigned char)text.ptr[at]);
}

static size_t match(tb_str_t text, size_t at, tb_str_t secret, spelling_t *spelling) {
    size_t matched = 0, end = at;
    for (size_t len; matched < secret.len; matched++, end += len)
        if ((len = spelling(tb_str_skip(text, end), secret.ptr[matched])) == 0)
            break;
    if (matched < secret.len && matched < TELLING_LEN)
        return 0;
    const bool in_word = (at > 0 && is_alnum_at(text, at - 1)) || is_alnum_at(text, end);
    return secret.len < SHORT_LEN && in_word ? 0 : end - at;
}

/* The length of the secret's longest spelling at `at`, or 0. */
static size_t match_secret(tb_str_t text, size_t at, tb_str_t secret) {
    static spelling_t *const spellings[] = {as_plain, as_in_json, as_in_url};
    size_t longest = 0;
    for (size_t i = 0; i < TB_COUNT(spellings); i++) {
        const size_t len = match(text, at, secret, spellings[i]);
        longest = len > longest ? len : longest;
    }
    return longest;
}

tb_str_t tb_redact(tb_pool_t *pool, tb_str_t text, tb_str_t secret, size_t max) {
    tb_buf_t out = {0};
    for (size_t at = 0; at < text.len && out.len <= max;) {
        const size_t len = match_secret(text, at, secret);
        tb_buf_add(&out, len ? TB_STR(TB_REDACTED) : (tb_str_t){text.ptr + at, 1});
        at += len ? len : 1;
    }
    const tb_str_t kept = tb_utf8_repair(pool, tb_utf8_cut(tb_buf_str(&out), max));
    const tb_str_t result = tb_pool_copy(pool, tb_utf8_cut(kept, max));
    tb_buf_free(&out);
    return result;
}

tb_str_t tb_conceal(tb_pool_t *pool, tb_str_t text, tb_str_t word, const char *stand_in) {
    tb_buf_t out = {0};
    for (size_t at = 0; at < text.len;) {
        const bool is_word = word.len > 0 && text.len - at >= word.len &&
                             strncasecmp(text.ptr + at, word.ptr, word.len) == 0 &&
                             !(at > 0 && is_alnum_at(text, at - 1)) &&
                             !is_alnum_at(text, at + word.len);
        tb_buf_add(&out, is_word ? tb_str(stand_in) : (tb_str_t){text.ptr + at, 1});
        at += is_word ? word.len : 1;
    }
    const tb_str_t result = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return result;
}
