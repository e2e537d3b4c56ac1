/* yajl checks the syntax and decodes the escapes, and calls back for each token. This file builds
 * the tree from those calls, and makes up for what yajl lacks: it has no limits and no spans, it
 * takes \v and \f for white space, it overlooks an unfinished string after the document, and it
 * decodes lone surrogates wrongly. */
#include "json/reader.h"

#include "core/scan.h"
#include "core/utf8.h"

#include <ctype.h>
#include <stdlib.h>
#include <yajl/yajl_parse.h>

/* Values are allocated in batches that double. The first holds a small event of a stream. */
#define FIRST_BATCH 12
#define LARGEST_BATCH 768

typedef struct {
    tb_pool_t *pool;
    tb_str_t text;
    tb_json_rules_t rules;
    tb_err_t *err;
    yajl_handle yajl;
    yajl_callbacks callbacks; /* yajl looks here for each token, so they can be changed. */
    bool has_bad_utf8;

    size_t at; /* Where the last token ended. */
    size_t depth, value_count;
    tb_str_t key, key_span; /* For the next value. */
    tb_json_t *root;
    /* The innermost array or object that is open. Until it closes, its `next` is its parent. */
    tb_json_t *open;
    tb_json_t *last; /* The last value in `open` so far, or NULL. */
    tb_json_t *batch;
    size_t batch_size, batch_used;
} parser_t;

/* ---- Surrogates ---- */

/* The UTF-16 unit of the \uXXXX escape that `text` starts with, else 0. */
static unsigned long escaped_unit(tb_str_t text) {
    if (text.len < TB_JSON_UNICODE_ESCAPE_LEN || text.ptr[0] != '\\' || text.ptr[1] != 'u')
        return 0;
    unsigned long unit = 0;
    for (size_t i = 2; i < TB_JSON_UNICODE_ESCAPE_LEN; i++) {
        const unsigned char digit = (unsigned char)text.ptr[i];
        if (!isxdigit(digit))
            return 0;
        unit = unit << 4 | (digit <= '9' ? digit - '0' : (digit | 0x20) - 'a' + 10);
    }
    return unit;
}

static bool is_high_surrogate(unsigned long unit) {
    return unit >= 0xd800 && unit <= 0xdbff;
}

static bool is_low_surrogate(unsigned long unit) {
    return unit >= 0xdc00 && unit <= 0xdfff;
}

size_t tb_json_find_lone_surrogate(tb_str_t text) {
    const size_t len = TB_JSON_UNICODE_ESCAPE_LEN;
    for (size_t at = 0; at < text.len;) {
        const size_t from = at;
        at += tb_scan_until_pair(tb_str_skip(text, at), '\\', 'u');
        /* After an odd number of backslashes, this one is itself escaped. */
        size_t backslashes = 0;
        while (at - backslashes > from && text.ptr[at - backslashes - 1] == '\\')
            backslashes++;
        const unsigned long unit = backslashes % 2 ? 0 : escaped_unit(tb_str_skip(text, at));
        if (is_high_surrogate(unit) && is_low_surrogate(escaped_unit(tb_str_skip(text, at + len))))
            at += 2 * len;
        else if (is_high_surrogate(unit) || is_low_surrogate(unit))
            return at;
        else
            at += 2;
    }
    return text.len;
}

/* yajl must never see a lone surrogate: it then skips a byte, and can read past the string's end.
 * The replacement has the same length, so offsets in the result are also offsets in `text`. */
static tb_str_t replace_lone_surrogates(tb_pool_t *pool, tb_str_t text) {
    size_t at = tb_json_find_lone_surrogate(text);
    if (at == text.len)
        return text;
    char *bytes = memcpy(tb_pool_alloc_raw(pool, text.len), text.ptr, text.len);
    const tb_str_t copy = {bytes, text.len}, replacement = TB_STR("\\ufffd");
    for (; at < copy.len; at += tb_json_find_lone_surrogate(tb_str_skip(copy, at)))
        memcpy(bytes + at, replacement.ptr, replacement.len);
    return copy;
}

/* ---- Tokens ---- */

static bool is_white_space(char byte) {
    return byte == ' ' || byte == '\n' || byte == '\t' || byte == '\r';
}

static bool fail_syntax(const parser_t *parser, const char *cause, size_t position) {
    return tb_fail(parser->err, "not valid JSON (%s at byte %zu)", cause, position);
}

/* Moves to the start of the token that yajl is reporting, past the signs that it does not report.
 */
static inline bool find_token(parser_t *parser) {
    const char *next = parser->text.ptr + parser->at;
    while (*next == ',' || *next == ':' || is_white_space(*next))
        next++;
    parser->at = (size_t)(next - parser->text.ptr);
    return (*next != '\v' && *next != '\f') || fail_syntax(parser, "invalid token", parser->at + 1);
}

static tb_str_t take_token(parser_t *parser, size_t len) {
    parser->at += len;
    return (tb_str_t){parser->text.ptr + parser->at - len, len};
}

static tb_str_t take_string_token(parser_t *parser) {
    return take_token(parser, yajl_get_bytes_consumed(parser->yajl) - parser->at);
}

/* `decoded` is yajl's, and dies with the callback. Every escape is longer than what it means. */
static inline tb_str_t keep_string(const parser_t *parser, tb_str_t span, tb_str_t decoded) {
    const bool has_escapes = decoded.len != span.len - 2;
    const tb_str_t string =
        has_escapes ? tb_pool_copy(parser->pool, decoded) : (tb_str_t){span.ptr + 1, decoded.len};
    return parser->has_bad_utf8 ? tb_utf8_repair(parser->pool, string) : string;
}

/* ---- The tree ---- */

static bool count_value(parser_t *parser) {
    return ++parser->value_count <= parser->rules.max_values ||
           tb_fail(parser->err, "past the limit of %zu JSON keys and values",
                   parser->rules.max_values);
}

static void allocate_batch(parser_t *parser) {
    if (parser->batch_size < LARGEST_BATCH)
        parser->batch_size = parser->batch_size ? 2 * parser->batch_size : FIRST_BATCH;
    parser->batch = tb_pool_alloc_raw(parser->pool, parser->batch_size * sizeof(tb_json_t));
    parser->batch_used = 0;
}

static inline tb_json_t *add_value(parser_t *parser, tb_json_type_t type, tb_str_t span) {
    if (parser->batch_used == parser->batch_size)
        allocate_batch(parser);
    tb_json_t *value = &parser->batch[parser->batch_used++];
    *value = (tb_json_t){type, .span = span, .key = parser->key, .key_span = parser->key_span};
    parser->key = parser->key_span = (tb_str_t){0};
    if (parser->last)
        parser->last->next = value;
    else if (parser->open)
        parser->open->first = value;
    if (parser->open)
        parser->open->length++;
    else
        parser->root = value;
    parser->last = value;
    return value;
}

/* By key, and then by place in the text. */
static int compare_members(const void *left, const void *right) {
    const tb_str_t a = (*(const tb_json_t *const *)left)->key;
    const tb_str_t b = (*(const tb_json_t *const *)right)->key;
    const int order = memcmp(a.ptr, b.ptr, a.len < b.len ? a.len : b.len);
    if (order != 0)
        return order;
    if (a.len != b.len)
        return a.len < b.len ? -1 : 1;
    return (*(const tb_json_t *const *)left)->span.ptr <
                   (*(const tb_json_t *const *)right)->span.ptr
               ? -1
               : 1;
}

const tb_json_t **tb_json_distinct_members(tb_pool_t *pool, const tb_json_t *object,
                                           size_t *count) {
    const size_t length = tb_json_is(object, TB_JSON_OBJECT) ? object->length : 0;
    const tb_json_t **members = TB_NEW(pool, const tb_json_t *, length);
    size_t filled = 0;
    TB_JSON_EACH_MEMBER (member, object)
        members[filled++] = member;
    qsort((void *)members, filled, sizeof(const tb_json_t *), compare_members);
    *count = 0;
    for (size_t i = 0; i < filled; i++)
        if (i + 1 == filled || !tb_str_eq(members[i]->key, members[i + 1]->key))
            members[(*count)++] = members[i];
    return members;
}

/* Sorts the members, so that an object with many cannot make the check quadratic. */
static bool check_keys_differ(const parser_t *parser, const tb_json_t *object) {
    size_t count;
    tb_json_distinct_members(parser->pool, object, &count);
    return count == object->length ||
           tb_fail(parser->err, "ambiguous JSON (the object at byte %td repeats a key)",
                   object->span.ptr - parser->text.ptr + 1);
}

/* ---- yajl's callbacks. Each returns false to stop, and has then filled the error. ---- */

static bool read_scalar(parser_t *parser, tb_json_type_t type, size_t len) {
    if (!find_token(parser))
        return false;
    const tb_str_t span = take_token(parser, len);
    add_value(parser, type, span);
    return count_value(parser);
}

static int on_null(void *parser) {
    return read_scalar(parser, TB_JSON_NULL, strlen("null"));
}

static int on_bool(void *parser, int is_true) {
    return read_scalar(parser, TB_JSON_BOOL, is_true ? strlen("true") : strlen("false"));
}

static int on_number(void *parser, const char *digits, size_t len) {
    (void)digits;
    return read_scalar(parser, TB_JSON_NUMBER, len);
}

static int on_string(void *ctx, const unsigned char *decoded, size_t len) {
    parser_t *parser = ctx;
    if (!find_token(parser))
        return false;
    const tb_str_t span = take_string_token(parser);
    add_value(parser, TB_JSON_STRING, span)->string =
        keep_string(parser, span, (tb_str_t){(const char *)decoded, len});
    return count_value(parser);
}

static int on_key(void *ctx, const unsigned char *decoded, size_t len) {
    parser_t *parser = ctx;
    if (!find_token(parser))
        return false;
    const tb_str_t span = take_string_token(parser);
    parser->key_span = span;
    parser->key = keep_string(parser, span, (tb_str_t){(const char *)decoded, len});
    return count_value(parser);
}

/* Only a value that is passed on can make a document too deep, so the limit on such values is the
 * one that the author must be told. */
static bool fail_too_deep(const parser_t *parser) {
    const size_t limit = parser->rules.max_depth;
    return tb_fail(parser->err, "nested deeper than the limit of %zu",
                   limit < TB_JSON_DEPTH_MAX ? limit : TB_JSON_DEPTH_MAX);
}

static void begin_skipping(parser_t *parser);

static int on_open(void *ctx) {
    parser_t *parser = ctx;
    if (!find_token(parser))
        return false;
    const tb_str_t bracket = take_token(parser, 1);
    if (++parser->depth > parser->rules.max_depth) {
        if (!parser->rules.skips_deeper)
            return fail_too_deep(parser);
        begin_skipping(parser);
    }
    tb_json_t *value =
        add_value(parser, bracket.ptr[0] == '{' ? TB_JSON_OBJECT : TB_JSON_ARRAY, bracket);
    value->next = parser->open;
    parser->open = value;
    parser->last = NULL;
    return count_value(parser);
}

static int on_close(void *ctx) {
    parser_t *parser = ctx;
    if (!find_token(parser))
        return false;
    const tb_str_t bracket = take_token(parser, 1);
    parser->depth--;
    tb_json_t *value = parser->last = parser->open;
    parser->open = (tb_json_t *)value->next;
    value->next = NULL;
    value->span.len = (size_t)(bracket.ptr + 1 - value->span.ptr);
    return !parser->rules.refuses_repeated_keys || value->type != TB_JSON_OBJECT ||
           check_keys_differ(parser, value);
}

static const yajl_callbacks reading_callbacks = {
    .yajl_null = on_null,
    .yajl_boolean = on_bool,
    .yajl_number = on_number,
    .yajl_string = on_string,
    .yajl_map_key = on_key,
    .yajl_start_map = on_open,
    .yajl_end_map = on_close,
    .yajl_start_array = on_open,
    .yajl_end_array = on_close,
};

/* ---- Skipping an array or object that is too deep to be kept ----
 * yajl still checks its syntax. But it decodes no string for which it has no callback, and decoding
 * is half of its work. */

static int on_skipped_open(void *ctx) {
    ((parser_t *)ctx)->depth++;
    return true;
}

/* yajl refuses these two bytes in a string, so any that is found here stands between tokens. */
static bool check_white_space(const parser_t *parser, tb_str_t skipped) {
    const char *tab = memchr(skipped.ptr, '\v', skipped.len);
    const char *feed = memchr(skipped.ptr, '\f', tab ? (size_t)(tab - skipped.ptr) : skipped.len);
    const char *first = feed ? feed : tab;
    return !first || fail_syntax(parser, "invalid token", (size_t)(first - parser->text.ptr) + 1);
}

static int on_skipped_close(void *ctx) {
    parser_t *parser = ctx;
    if (parser->depth - 1 > parser->rules.max_depth) {
        parser->depth--;
        return true;
    }
    parser->callbacks = reading_callbacks;
    const size_t bracket = yajl_get_bytes_consumed(parser->yajl) - 1;
    return check_white_space(parser, take_token(parser, bracket - parser->at)) && on_close(parser);
}

static void begin_skipping(parser_t *parser) {
    parser->callbacks = (yajl_callbacks){.yajl_start_map = on_skipped_open,
                                         .yajl_end_map = on_skipped_close,
                                         .yajl_start_array = on_skipped_open,
                                         .yajl_end_array = on_skipped_close};
}

/* ---- Reading a text ---- */

/* yajl stops at the first wrong letter of a word. The position given is that of the word's end. */
static bool fail_at_bad_token(const parser_t *parser) {
    size_t end = yajl_get_bytes_consumed(parser->yajl);
    while (end < parser->text.len && isalpha((unsigned char)parser->text.ptr[end]))
        end++;
    return fail_syntax(parser, "invalid token", end);
}

static bool check_nothing_follows(const parser_t *parser) {
    for (size_t at = parser->at; at < parser->text.len; at++)
        if (!is_white_space(parser->text.ptr[at]))
            return fail_syntax(parser, "more text after the value", at + 1);
    return true;
}

static bool parse(parser_t *parser) {
    parser->callbacks = reading_callbacks;
    const tb_str_t input = replace_lone_surrogates(parser->pool, parser->text);
    parser->has_bad_utf8 = !tb_utf8_valid(input);
    parser->yajl = yajl_alloc(&parser->callbacks, NULL, parser);
    yajl_config(parser->yajl, yajl_dont_validate_strings, 1);
    yajl_status status = yajl_parse(parser->yajl, (const unsigned char *)input.ptr, input.len);
    /* A document that is only a number is reported once yajl knows that no digit follows. */
    const bool is_at_end = status == yajl_status_ok;
    if (is_at_end && !parser->root)
        status = yajl_complete_parse(parser->yajl);
    bool ok;
    if (status == yajl_status_client_canceled)
        ok = false;
    else if (parser->root && parser->depth == 0)
        ok = check_nothing_follows(parser);
    else if (is_at_end)
        ok = fail_syntax(parser, "the text ends too early", input.len);
    else
        ok = fail_at_bad_token(parser);
    yajl_free(parser->yajl);
    return ok;
}

const tb_json_t *tb_json_read_with(tb_pool_t *pool, tb_str_t text, const tb_json_rules_t *rules,
                                   tb_err_t *err) {
    parser_t parser = {.pool = pool, .text = text, .rules = *rules, .err = err};
    return parse(&parser) ? parser.root : NULL;
}

const tb_json_t *tb_json_read(tb_pool_t *pool, tb_str_t text, tb_err_t *err) {
    static const tb_json_rules_t rules = {.max_depth = TB_JSON_DOCUMENT_DEPTH_MAX,
                                          .max_values = TB_JSON_VALUES_MAX};
    return tb_json_read_with(pool, text, &rules, err);
}

const tb_json_t *tb_json_read_outline(tb_pool_t *pool, tb_str_t text, tb_err_t *err) {
    static const tb_json_rules_t rules = {
        .max_depth = TB_JSON_DEPTH_MAX, .max_values = TB_JSON_VALUES_MAX, .skips_deeper = true};
    const tb_json_t *value = tb_json_read(pool, text, err);
    return value ? value : tb_json_read_with(pool, text, &rules, err);
}

const tb_json_t *tb_json_read_stored(tb_pool_t *pool, tb_str_t text, size_t depth, tb_err_t *err) {
    const tb_json_rules_t rules = {
        .max_depth = depth, .max_values = SIZE_MAX, .skips_deeper = true};
    return tb_json_read_with(pool, text, &rules, err);
}

bool tb_json_is_valid(tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    tb_err_t ignored;
    const bool is_valid = tb_json_read_stored(pool, text, 0, &ignored) != NULL;
    tb_pool_free(pool);
    return is_valid;
}

/* ---- Counting values ---- */

static int count_token(void *count) {
    ++*(size_t *)count;
    return true;
}

static int count_bool(void *count, int is_true) {
    (void)is_true;
    return count_token(count);
}

static int count_number(void *count, const char *digits, size_t len) {
    (void)digits, (void)len;
    return count_token(count);
}

static int count_string(void *count, const unsigned char *decoded, size_t len) {
    (void)decoded, (void)len;
    return count_token(count);
}

size_t tb_json_count_values(tb_str_t text) {
    static const yajl_callbacks callbacks = {
        .yajl_null = count_token,
        .yajl_boolean = count_bool,
        .yajl_number = count_number,
        .yajl_string = count_string,
        .yajl_map_key = count_string,
        .yajl_start_map = count_token,
        .yajl_start_array = count_token,
    };
    size_t count = 0;
    tb_pool_t *pool = tb_pool_new();
    const tb_str_t input = replace_lone_surrogates(pool, text);
    yajl_handle yajl = yajl_alloc(&callbacks, NULL, &count);
    yajl_config(yajl, yajl_dont_validate_strings, 1);
    if (yajl_parse(yajl, (const unsigned char *)input.ptr, input.len) == yajl_status_ok)
        yajl_complete_parse(yajl);
    yajl_free(yajl);
    tb_pool_free(pool);
    return count;
}

/* ---- Numbers ---- */

/* False unless the number is only digits, and fits. */
static bool read_digits(tb_str_t span, uint64_t *number) {
    *number = 0;
    for (size_t i = 0; i < span.len; i++)
        if (!isdigit((unsigned char)span.ptr[i]) || __builtin_mul_overflow(*number, 10, number) ||
            __builtin_add_overflow(*number, span.ptr[i] - '0', number))
            return false;
    return true;
}

double tb_json_number(const tb_json_t *value) {
    if (!tb_json_is(value, TB_JSON_NUMBER))
        return 0;
    uint64_t whole;
    if (read_digits(value->span, &whole))
        return (double)whole;
    char *text = tb_alloc(value->span.len + 1);
    const double number = strtod(memcpy(text, value->span.ptr, value->span.len), NULL);
    free(text);
    return number;
}

uint64_t tb_json_get_count(const tb_json_t *object, const char *key) {
    const double number = tb_json_number(tb_json_get(object, key));
    return number > 0 && number <= 0x1p53 ? (uint64_t)number : 0;
}

uint64_t tb_json_get_uint64(const tb_json_t *object, const char *key) {
    uint64_t number;
    return read_digits(tb_json_get_span(object, key), &number) ? number
                                                               : tb_json_get_count(object, key);
}

int32_t tb_json_get_int32(const tb_json_t *object, const char *key) {
    const double number = tb_json_number(tb_json_get(object, key));
    return number >= INT32_MIN && number <= INT32_MAX ? (int32_t)number : 0;
}
