#include "channel/bot.h"

#include "conf/conf.h"
#include "core/file.h"
#include "core/redact.h"
#include "core/saved.h"

#include <string.h>

#define READS_MAX 3
#define SHOWN_MAX 600

static const char *path_of(const tb_bot_t *bot, const char *dir, const char *name) {
    return tb_pool_printf(bot->pool, "%s/%s", dir, name).ptr;
}

static bool read_value(const char *path, char *out, size_t size, tb_err_t *err) {
    return tb_file_read_value(path, out, size, err) || tb_saved_is_absent(path, "Job", err);
}

static bool check_token(const char *path, const char *token, const char *what, tb_err_t *err) {
    if (*token && tb_str_is_visible(tb_str(token)))
        return true;
    return tb_fail(err, "%s is %s; put %s in it, alone (the key \"%s\" of the channel's secret)",
                   path, *token ? "not one word of visible ASCII" : "missing or empty", what,
                   basename(path));
}

static bool read_once(tb_bot_t *bot, const char *dir, tb_buf_t *ca, char url[TB_PATH_SIZE],
                      tb_err_t *err) {
    static const char *const names[] = {"bot-token", "app-token", "base-url", "ca.crt", NULL};
    const char *token = path_of(bot, dir, "bot-token"), *app = path_of(bot, dir, "app-token");
    const char *ca_path = path_of(bot, dir, "ca.crt"), *url_path = path_of(bot, dir, "base-url");
    if (!tb_saved_check_names(dir, names, err) ||
        !read_value(token, bot->token, sizeof bot->token, err) ||
        !read_value(app, bot->app_token, sizeof bot->app_token, err) ||
        !read_value(url_path, url, TB_PATH_SIZE, err) ||
        !(tb_saved_read_text(ca_path, TB_PEM_MAX, ca, err) ||
          tb_saved_is_absent(ca_path, "Job", err)))
        return false;
    const bool is_slack = bot->app_token[0] || tb_str_starts(tb_str(bot->token), "xox") ||
                          tb_str_starts(tb_str(bot->token), "xapp-");
    bot->type = is_slack ? TB_SLACK : TB_DISCORD;
    bot->has_base_url = url[0] != '\0';
    bot->extra_ca = tb_pool_copy(bot->pool, tb_str_trim(tb_buf_str(ca)));
    if (bot->has_base_url && !tb_url_parse(bot->pool, url, &bot->base_url, err))
        return tb_fail(err, "%s is %s; put the API's address in it, or remove it", url_path,
                       err->text);
    return check_token(token, bot->token, "the bot's token", err) &&
           (!is_slack || check_token(app, bot->app_token, "the app-level token, xapp-...", err));
}

static bool read_hashed(tb_bot_t *bot, const char *dir, tb_err_t *err) {
    tb_buf_t ca = {0}, server_state = {0};
    char url[TB_PATH_SIZE] = "";
    const bool ok = read_once(bot, dir, &ca, url, err);
    tb_buf_printf(&server_state, "%s %s %s %s ", tb_sha256(tb_str(bot->token)).hex,
                  tb_sha256(tb_str(bot->app_token)).hex, url, ok ? "" : err->text);
    tb_buf_add(&server_state, tb_buf_str(&ca));
    bot->hash = tb_sha256(tb_buf_str(&server_state));
    tb_buf_free(&server_state);
    tb_buf_free(&ca);
    return ok;
}

/* It is read until two readings agree, so that a rotation cannot send one secret's token to the
 * other's address. */
bool tb_bot_read(tb_bot_t *bot, const char *dir, tb_err_t *err) {
    *bot = (tb_bot_t){.pool = tb_pool_new()};
    for (int i = 0; i <= READS_MAX; i++) {
        const tb_hash_t before = bot->hash;
        const bool ok = read_hashed(bot, dir, err);
        if (strcmp(before.hex, bot->hash.hex) == 0)
            return ok;
    }
    bot->hash = (tb_hash_t){""};
    return tb_fail(err, "%s keeps changing; wait until it is written", dir);
}

void tb_bot_clear(tb_bot_t *bot) {
    tb_pool_free(bot->pool);
    explicit_bzero(bot, sizeof *bot);
}

static tb_url_trust_t trust_of(const tb_bot_t *bot, const tb_url_t *url) {
    const bool is_tls = tb_str_starts(url->origin, "https:");
    const tb_url_t *base = &bot->base_url;
    if (tb_str_eq(url->origin, base->origin))
        return TB_URL_OWN;
    bool is_platforms = false, base_is_platforms = false;
    for (const char *const *domain = bot->hosts; *domain; domain++) {
        is_platforms = is_platforms || tb_url_is_within(url, *domain);
        base_is_platforms = base_is_platforms || tb_url_is_within(base, *domain);
    }
    if (is_tls && is_platforms && base_is_platforms)
        return TB_URL_OWN;
    const bool is_as_safe = is_tls || !tb_str_starts(base->origin, "https:");
    return is_as_safe && tb_str_eq(url->host, base->host) ? TB_URL_NEARBY : TB_URL_FOREIGN;
}

tb_url_trust_t tb_bot_trust(const tb_bot_t *bot, tb_str_t url) {
    tb_pool_t *pool = tb_pool_new();
    const bool is_socket = tb_str_starts(url, "ws");
    const tb_str_t text = tb_pool_printf(pool, "%s%.*s", is_socket ? "http" : "",
                                         TB_FMT(tb_str_skip(url, is_socket ? 2 : 0)));
    tb_url_t parsed;
    const tb_url_trust_t trust =
        tb_str_is_visible(url) && tb_url_parse(pool, text.ptr, &parsed, &(tb_err_t){0})
            ? trust_of(bot, &parsed)
            : TB_URL_FOREIGN;
    tb_pool_free(pool);
    return trust;
}

tb_err_t tb_bot_redact(const tb_bot_t *bot, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    text = tb_redact(pool, text, tb_str(bot->token), (size_t)4 * SHOWN_MAX);
    tb_err_t safe;
    tb_err_set(&safe, "%s", tb_redact(pool, text, tb_str(bot->app_token), SHOWN_MAX).ptr);
    tb_pool_free(pool);
    return safe;
}
