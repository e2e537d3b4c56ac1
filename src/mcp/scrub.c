#include "mcp/scrub.h"

#include "core/redact.h"
#include "core/utf8.h"

#include <string.h>

#define ADDRESS "[server]"
/* A token that a cut left too short to be known would be shown in part. */
#define UNCUT (SIZE_MAX - 1)

static tb_str_t without_tokens(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text) {
    const tb_str_t tokens[] = {settings->token, settings->former_token};
    for (size_t i = 0; i < TB_COUNT(tokens); i++)
        if (tokens[i].len > 0)
            text = tb_redact(pool, text, tokens[i], UNCUT);
    return tb_utf8_repair(pool, text);
}

tb_str_t tb_mcp_scrub(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                      size_t max) {
    return tb_pool_copy(pool, tb_utf8_cut(without_tokens(pool, settings, text), max));
}

tb_str_t tb_mcp_scrub_error(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                            size_t max) {
    const tb_url_t *url = &settings->parts;
    text = tb_conceal(pool, without_tokens(pool, settings, text), tb_str(settings->url), ADDRESS);
    text = tb_conceal(pool, text, url->origin, ADDRESS);
    /* A bare host name such as "git" is also a word. */
    const char *authority = strrchr(url->origin.ptr, '/') + 1;
    if (strpbrk(authority, ".:"))
        text = tb_conceal(pool, text, tb_str(authority), ADDRESS);
    if (tb_str_has(url->query, "="))
        text = tb_conceal(pool, text, url->query, TB_REDACTED);
    return tb_pool_copy(pool, tb_utf8_cut(text, max));
}
