#include "job/extra_headers.h"

#include "conf/value.h"

#define PLAIN_NUMBER_DIGITS_MAX 3

/* They frame the request, or decide the form of the response. */
static const char *const reserved[] = {
    "host",
    "content-length",
    "transfer-encoding",
    "content-type",
    "content-encoding",
    "accept",
    "accept-encoding",
    "connection",
    "keep-alive",
    "proxy-connection",
    "upgrade",
    "expect",
    "trailer",
    "te",
    "range",
    "content-range",
    "anthropic-version",
    NULL,
};
static const char *const beta_lists[] = {"anthropic-beta", "openai-beta", NULL};

static bool is_same_name(tb_str_t a, tb_str_t b) {
    return a.len > 0 && tb_str_eq_any_case(a, b);
}

static bool is_among(tb_str_t name, const char *const *names) {
    while (*names && !is_same_name(name, tb_str(*names)))
        names++;
    return *names != NULL;
}

static bool has_name(tb_headers_t headers, tb_str_t name) {
    for (size_t i = 0; i < headers.count; i++)
        if (is_same_name(headers.items[i].name, name))
            return true;
    return false;
}

/* The name is empty if the line has no colon. */
static tb_header_t split(tb_str_t line) {
    const char *colon = memchr(line.ptr, ':', line.len);
    if (!colon)
        return (tb_header_t){TB_STR(""), TB_STR("")};
    const tb_str_t name = {line.ptr, (size_t)(colon - line.ptr)};
    return (tb_header_t){tb_str_trim(name), tb_str_trim(tb_str_skip(line, name.len + 1))};
}

/* The token of a value such as "Bearer TOKEN" or "session=TOKEN". Otherwise empty. */
static tb_str_t token_of(tb_str_t value) {
    const char *end = memchr(value.ptr, ' ', value.len);
    if (!end)
        end = memchr(value.ptr, '=', value.len);
    const tb_str_t token =
        end ? tb_str_trim(tb_str_skip(value, (size_t)(end - value.ptr) + 1)) : TB_STR("");
    return tb_str_is(token, "=") ? TB_STR("") : token; /* The padding of base64. */
}

/* ---- Reading ---- */

/* Returns the cause and the remedy, or NULL. */
static const char *find_mistake(tb_header_t header, tb_headers_t earlier, const char *key_prefix) {
    if (tb_has_invisible_character(header.name))
        return "has a no-break space or an invisible character; remove that, or type it again";
    if (header.name.len == 0 || !tb_str_is_word(header.name, "-_.") ||
        tb_str_starts(header.value, "//"))
        return "is not a header; write each on one line, as Name: value, with no quotes";
    if (header.value.len == 0)
        return "has no value; write the value after the colon, on the same line";
    if (is_among(header.name, reserved))
        return "has a header that only Tightbeam may set, such as Host, Accept or Content-Type; "
               "remove the line";
    if (key_prefix && is_same_name(header.name, split(tb_str(key_prefix)).name))
        return "has the header that carries the key; remove the line, or put none in api-key";
    if (has_name(earlier, header.name))
        return "repeats the header of an earlier line; keep one, with commas between its values";
    if (earlier.count == TB_EXTRA_HEADERS_MAX)
        return "is past the limit of " TB_TEXT_OF(TB_EXTRA_HEADERS_MAX) " headers; remove some";
    return NULL;
}

bool tb_extra_headers_parse(tb_pool_t *pool, const char *path, tb_str_t text,
                            const char *key_prefix, tb_headers_t *headers, tb_err_t *err) {
    *headers = (tb_headers_t){0};
    size_t number = 0;
    for (tb_str_t line; tb_str_next_line(&text, &line);) {
        number++;
        line = tb_str_trim(line);
        if (line.len == 0 || line.ptr[0] == '#')
            continue;
        const tb_header_t header = split(line);
        const char *mistake = find_mistake(header, *headers, key_prefix);
        if (mistake)
            return tb_fail(err, "%s:%zu: this line %s", path, number, mistake);
        const char *place =
            tb_pool_printf(pool, "%s:%zu: what follows the colon", path, number).ptr;
        if (!tb_value_check(TB_VALUE_HEADER, place, header.value, err))
            return false;
        if (!headers->items)
            headers->items = TB_NEW(pool, tb_header_t, TB_EXTRA_HEADERS_MAX);
        headers->items[headers->count++] = header;
    }
    return true;
}

/* ---- Blanking ---- */

/* Such a value keeps no secret, and blanking it would break the JSON of a provider's error. */
static bool is_flag_or_small_number(tb_str_t value) {
    static const char *const literals[] = {"true", "false", "null", NULL};
    size_t digits = 0;
    while (digits < value.len && value.ptr[digits] >= '0' && value.ptr[digits] <= '9')
        digits++;
    return tb_str_is_one_of(value, literals) ||
           (digits == value.len && digits <= PLAIN_NUMBER_DIGITS_MAX);
}

tb_secrets_t tb_extra_headers_secrets(tb_pool_t *pool, tb_headers_t headers, tb_str_t key) {
    tb_str_t *secrets = TB_NEW(pool, tb_str_t, 1 + 2 * headers.count);
    size_t count = 0;
    secrets[count++] = key;
    for (size_t i = 0; i < headers.count; i++) {
        const tb_str_t forms[] = {headers.items[i].value, token_of(headers.items[i].value)};
        for (size_t j = 0; j < TB_COUNT(forms); j++)
            if (forms[j].len > 0 && !is_flag_or_small_number(forms[j]))
                secrets[count++] = forms[j];
    }
    return (tb_secrets_t){secrets, count};
}

/* ---- Sending ---- */

/* Empty if no line has that name. */
static tb_str_t value_in(const char *const *lines, tb_str_t name) {
    for (; lines && *lines; lines++) {
        const tb_header_t header = split(tb_str(*lines));
        if (is_same_name(header.name, name))
            return header.value;
    }
    return TB_STR("");
}

void tb_extra_headers_merge(tb_pool_t *pool, tb_headers_t headers, const char *const *others,
                            const char **lines) {
    for (size_t i = 0; i < headers.count; i++) {
        const tb_header_t header = headers.items[i];
        const tb_str_t more =
            is_among(header.name, beta_lists) ? value_in(others, header.name) : TB_STR("");
        *lines++ = tb_pool_printf(pool, "%.*s: %.*s%s%.*s", TB_FMT(header.name),
                                  TB_FMT(header.value), more.len ? "," : "", TB_FMT(more))
                       .ptr;
    }
    for (; others && *others; others++)
        if (!has_name(headers, split(tb_str(*others)).name))
            *lines++ = tb_pool_copy(pool, tb_str(*others)).ptr;
}
