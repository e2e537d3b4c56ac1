#include "mcp/redact.h"

#include "core/redact.h"
#include "core/utf8.h"

#include <string.h>

#define ADDRESS "[server]"

static tb_str_t without_tokens(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                               bool is_error_message, size_t max) {
    const tb_str_t tokens[] = {settings->token, settings->former_token};
    const tb_redaction_t redaction = {
        .secrets = {tokens, TB_COUNT(tokens)},
        .is_error_message = is_error_message,
        .max = max,
    };
    return tb_redact_with(pool, text, &redaction);
}

tb_str_t tb_mcp_redact(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                       size_t max) {
    return without_tokens(pool, settings, text, false, max);
}

/* The text is cut last, since a cut address would no longer be recognized. */
tb_str_t tb_mcp_redact_error(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                             size_t max) {
    const tb_url_t *url = &settings->parts;
    text = without_tokens(pool, settings, text, true, SIZE_MAX);
    text = tb_conceal(pool, text, tb_str(settings->url), ADDRESS);
    text = tb_conceal(pool, text, url->origin, ADDRESS);
    /* A host name without a dot or port, such as "git", is kept, since it may be an ordinary
     * word. */
    const char *authority = strrchr(url->origin.ptr, '/') + 1;
    if (strpbrk(authority, ".:"))
        text = tb_conceal(pool, text, tb_str(authority), ADDRESS);
    if (tb_str_has(url->query, "="))
        text = tb_conceal(pool, text, url->query, TB_REDACTED);
    return tb_pool_copy(pool, tb_utf8_cut(text, max));
}

bool tb_mcp_contains_token(const tb_mcp_settings_t *settings, tb_str_t bytes) {
    return tb_contains_secret(bytes, settings->token) ||
           tb_contains_secret(bytes, settings->former_token);
}
