#include "provider/relay_headers.h"

#include <ctype.h>

static const char *const shown_names[] = {
    "content-type", "retry-after",  "retry-after-ms",  "x-should-retry",
    "request-id",   "x-request-id", "apim-request-id", NULL,
};
static const char *const shown_prefixes[] = {"x-ratelimit-", "anthropic-ratelimit-", "ratelimit"};

bool tb_relay_is_header_value(tb_str_t value) {
    for (size_t i = 0; i < value.len; i++)
        if ((value.ptr[i] < ' ' || value.ptr[i] > '~') && value.ptr[i] != '\t')
            return false;
    return true;
}

static bool is_shown(tb_str_t name) {
    for (size_t i = 0; i < TB_COUNT(shown_prefixes); i++)
        if (tb_str_starts(name, shown_prefixes[i]))
            return tb_str_is_word(name, "-_");
    return tb_str_is_one_of(name, shown_names);
}

void tb_relay_keep_header(tb_pool_t *pool, tb_headers_t *kept, tb_header_t header,
                          tb_secrets_t secrets) {
    if (kept->count == TB_RELAY_HEADERS_MAX ||
        header.name.len + header.value.len > TB_RELAY_HEADER_MAX)
        return;
    char letters[TB_RELAY_HEADER_MAX];
    for (size_t i = 0; i < header.name.len; i++)
        letters[i] = (char)tolower((unsigned char)header.name.ptr[i]);
    const tb_str_t name = {letters, header.name.len}, value = tb_str_trim(header.value);
    if (!is_shown(name) || !tb_relay_is_header_value(value) ||
        tb_contains_any_secret(header.name, secrets) || tb_contains_any_secret(value, secrets))
        return;
    if (!kept->items)
        kept->items = tb_pool_alloc_raw(pool, TB_RELAY_HEADERS_MAX * sizeof *kept->items);
    kept->items[kept->count++] = (tb_header_t){tb_pool_copy(pool, name), tb_pool_copy(pool, value)};
}
