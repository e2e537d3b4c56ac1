#include "core/redact.h"

#include "core/buf.h"
#include "core/utf8.h"

#include <ctype.h>
#include <stdlib.h>

/* A shorter secret is a placeholder for a server that needs none, such as "x". It is blanked only
 * where it is a whole word. */
#define REAL_SECRET_MIN 8
#define KEY_WORD_MIN 12
#define RANDOM_RUN_MIN 8
#define LABEL_LETTERS_MAX 6
#define HASH_BASE UINT64_C(0x9e3779b97f4a7c15)

/* ---- Decoding ---- */

/* Decodes the character at `*at`, and moves `*at` past it. Returns -1 at the end of the text. */
typedef int decoder_t(tb_str_t text, size_t *at);

static int decode_plain(tb_str_t text, size_t *at) {
    return *at < text.len ? (unsigned char)text.ptr[(*at)++] : -1;
}

static int decode_lower_case(tb_str_t text, size_t *at) {
    return tolower(decode_plain(text, at));
}

/* Decodes `prefix` and two hex digits. Returns -1, and does not move, if they are not there. */
static int decode_hex(tb_str_t text, size_t *at, const char *prefix) {
    const size_t digits = *at + strlen(prefix);
    if (digits + 2 > text.len || text.ptr[*at] != prefix[0] ||
        !tb_str_starts(tb_str_skip(text, *at), prefix) ||
        !isxdigit((unsigned char)text.ptr[digits]) ||
        !isxdigit((unsigned char)text.ptr[digits + 1]))
        return -1;
    *at = digits + 2;
    return (int)strtol((char[]){text.ptr[digits], text.ptr[digits + 1], '\0'}, NULL, 16);
}

static int decode_url(tb_str_t text, size_t *at) {
    const int escaped = decode_hex(text, at, "%");
    return escaped >= 0 ? escaped : decode_plain(text, at);
}

/* Drops all backslashes, since JSON inside JSON multiplies them. */
static int decode_json(tb_str_t text, size_t *at) {
    int byte = decode_plain(text, at);
    while (byte == '\\') {
        byte = decode_hex(text, at, "u00");
        if (byte < 0)
            byte = decode_plain(text, at);
    }
    return byte;
}

/* ---- Marking what is to be replaced ---- */

enum { KEPT, FIRST_BLANKED, BLANKED };

typedef struct {
    tb_str_t text;
    unsigned char *marks; /* For each byte of the text. NULL while nothing is marked. */
} marked_text_t;

/* Ranges that overlap become one. */
static void mark(marked_text_t *marked, size_t start, size_t end) {
    if (!marked->marks)
        marked->marks = tb_alloc(marked->text.len);
    if (marked->marks[start] == KEPT)
        marked->marks[start] = FIRST_BLANKED;
    memset(marked->marks + start + 1, BLANKED, end - start - 1);
}

/* Also frees the marks. */
static tb_str_t replace_marked(tb_pool_t *pool, marked_text_t *marked, const char *replacement) {
    if (!marked->marks)
        return marked->text;
    tb_buf_t out = {0};
    for (size_t at = 0; at < marked->text.len; at++)
        if (marked->marks[at] == KEPT)
            tb_buf_add(&out, (tb_str_t){marked->text.ptr + at, 1});
        else if (marked->marks[at] == FIRST_BLANKED)
            tb_buf_puts(&out, replacement);
    const tb_str_t result = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    free(marked->marks);
    return result;
}

/* ---- Whole secrets ---- */

typedef struct {
    tb_str_t wanted;
    decoder_t *decode_wanted, *decode_text;
    bool only_as_word;
} search_t;

static bool is_alnum_at(tb_str_t text, size_t at) {
    return at < text.len && isalnum((unsigned char)text.ptr[at]);
}

static bool is_whole_word(tb_str_t text, size_t start, size_t end) {
    return !(start > 0 && is_alnum_at(text, start - 1)) && !is_alnum_at(text, end);
}

/* Slides a window over the text and compares its rolling hash (Rabin-Karp). A comparison of bytes
 * would take longer for each right character, and megabytes of guesses make that measurable. */
static void mark_occurrences(marked_text_t *marked, const search_t *search) {
    uint64_t wanted_hash = 0, leaving_weight = 1, hash = 0;
    size_t width = 0, seen = 0, start = 0, end = 0;
    int byte;
    for (size_t at = 0; (byte = search->decode_wanted(search->wanted, &at)) >= 0; width++) {
        wanted_hash = wanted_hash * HASH_BASE + (uint64_t)byte;
        leaving_weight *= HASH_BASE;
    }
    while (width > 0 && (byte = search->decode_text(marked->text, &end)) >= 0) {
        hash = hash * HASH_BASE + (uint64_t)byte;
        if (++seen > width)
            hash -= leaving_weight * (uint64_t)search->decode_text(marked->text, &start);
        if (seen >= width && hash == wanted_hash &&
            (!search->only_as_word || is_whole_word(marked->text, start, end)))
            mark(marked, start, end);
    }
}

static void mark_whole_secret(marked_text_t *marked, tb_str_t secret) {
    const bool only_as_word = secret.len < REAL_SECRET_MIN;
    mark_occurrences(marked, &(search_t){secret, decode_plain, decode_plain, only_as_word});
    if (tb_str_has(marked->text, "\\"))
        mark_occurrences(marked, &(search_t){secret, decode_json, decode_json, only_as_word});
    if (tb_str_has(marked->text, "%"))
        mark_occurrences(marked, &(search_t){secret, decode_plain, decode_url, only_as_word});
}

/* ---- Parts of secrets, by their form ---- */

/* Keys are made of letters, digits and these signs. A dot counts only inside a word. */
static bool is_key_character_at(tb_str_t text, size_t at) {
    if (at >= text.len)
        return false;
    const char c = text.ptr[at];
    return is_alnum_at(text, at) || c == '-' || c == '_' || c == '+' ||
           (c == '.' && at > 0 && is_alnum_at(text, at - 1) && is_alnum_at(text, at + 1));
}

/* True for a long word with a run of letters and digits that no language has: the run contains a
 * digit, or several capitals. So "sk-4fT9a0Zq1" looks like a key, and "sk-learn-tutorial" not. */
static bool looks_like_key(tb_str_t word) {
    size_t run = 0, digits = 0, capitals = 0;
    for (size_t i = 0; word.len >= KEY_WORD_MIN && i < word.len; i++) {
        if (!is_alnum_at(word, i)) {
            run = digits = capitals = 0;
            continue;
        }
        digits += isdigit((unsigned char)word.ptr[i]) != 0;
        capitals += isupper((unsigned char)word.ptr[i]) != 0;
        if (++run >= RANDOM_RUN_MIN && (digits > 0 || capitals > 1))
            return true;
    }
    return false;
}

/* The label that vendors put before the random part of a key: a few small letters, then "-" or "_".
 * Empty if the secret has none. */
static tb_str_t public_label(tb_str_t secret) {
    size_t letters = 0;
    while (letters < secret.len && islower((unsigned char)secret.ptr[letters]))
        letters++;
    const bool has_label = letters >= 2 && letters <= LABEL_LETTERS_MAX && letters < secret.len &&
                           (secret.ptr[letters] == '-' || secret.ptr[letters] == '_') &&
                           looks_like_key(tb_str_skip(secret, letters + 1));
    return (tb_str_t){secret.ptr, has_label ? letters + 1 : 0};
}

static bool may_be_cut_at(tb_str_t text, size_t end, const tb_redaction_t *redaction) {
    const tb_str_t rest = tb_str_skip(text, end);
    return redaction->is_error_message &&
           (tb_str_starts(rest, "...") || tb_str_starts(rest, "\xe2\x80\xa6") ||
            (rest.len == 0 && text.len > redaction->max));
}

static void mark_partial_secrets(marked_text_t *marked, tb_str_t secret,
                                 const tb_redaction_t *redaction) {
    const tb_str_t text = marked->text, label = public_label(secret);
    for (size_t start = 0, end = 0; start < text.len; start = ++end) {
        while (is_key_character_at(text, end))
            end++;
        const tb_str_t word = {text.ptr + start, end - start};
        const bool has_label = label.len > 0 && word.len > label.len &&
                               tb_str_eq((tb_str_t){word.ptr, label.len}, label);
        if ((has_label || may_be_cut_at(text, end, redaction)) && looks_like_key(word))
            mark(marked, start, end);
    }
}

/* ---- The interface ---- */

tb_str_t tb_redact_with(tb_pool_t *pool, tb_str_t text, const tb_redaction_t *redaction) {
    marked_text_t marked = {.text = text};
    for (size_t i = 0; i < redaction->secrets.count; i++) {
        const tb_str_t secret = redaction->secrets.items[i];
        mark_whole_secret(&marked, secret);
        if (secret.len >= KEY_WORD_MIN)
            mark_partial_secrets(&marked, secret, redaction);
    }
    text = tb_utf8_cut(replace_marked(pool, &marked, TB_REDACTED), redaction->max);
    return tb_pool_copy(pool, tb_utf8_cut(tb_utf8_repair(pool, text), redaction->max));
}

tb_str_t tb_redact(tb_pool_t *pool, tb_str_t text, tb_str_t secret, size_t max) {
    const tb_redaction_t redaction = {
        .secrets = {&secret, 1}, .is_error_message = true, .max = max};
    return tb_redact_with(pool, text, &redaction);
}

bool tb_contains_secret(tb_str_t bytes, tb_str_t secret) {
    marked_text_t marked = {.text = bytes};
    if (secret.len >= REAL_SECRET_MIN)
        mark_occurrences(&marked, &(search_t){secret, decode_plain, decode_plain, false});
    const bool is_found = marked.marks != NULL;
    free(marked.marks);
    return is_found;
}

bool tb_contains_any_secret(tb_str_t bytes, tb_secrets_t secrets) {
    bool is_found = false;
    for (size_t i = 0; i < secrets.count; i++)
        is_found |= tb_contains_secret(bytes, secrets.items[i]);
    return is_found;
}

tb_str_t tb_conceal(tb_pool_t *pool, tb_str_t text, tb_str_t word, const char *replacement) {
    marked_text_t marked = {.text = text};
    mark_occurrences(&marked, &(search_t){word, decode_lower_case, decode_lower_case, true});
    return tb_pool_copy(pool, replace_marked(pool, &marked, replacement));
}
