#include "channel/bot.h"

#include "conf/conf.h"
#include "conf/secret_dir.h"
#include "core/redact.h"

#include <string.h>

#define READS_MAX 3
#define ERROR_LENGTH_MAX 600

const char *const tb_bot_file_names[] = {"bot-token", "app-token", "base-url", "ca.crt", NULL};

static bool check_token(const tb_secret_dir_t *dir, const char *name, const char *token,
                        const char *what) {
    if (*token)
        return tb_secret_dir_check_value(dir, name, TB_VALUE_SECRET, token);
    return tb_fail(
        dir->err,
        "%s/%s is missing or empty; put %s in it, alone (the key \"%s\" of the channel's secret)",
        dir->path, name, what, name);
}

/* An empty base-url file is an error. Whoever created the file meant the tokens to go somewhere
 * other than the platform's default address. */
static bool parse_base_url(tb_bot_t *bot, const tb_secret_dir_t *dir, const char *url) {
    if (!tb_secret_dir_check_value(dir, "base-url", TB_VALUE_URL, url))
        return false;
    bot->has_base_url = url[0] != '\0';
    if (bot->has_base_url ? tb_url_parse(bot->pool, url, &bot->base_url, dir->err)
                          : !tb_secret_dir_has(dir, "base-url"))
        return true;
    return tb_fail(dir->err, "%s/base-url is %s; put the API's address in it, or remove it",
                   dir->path, bot->has_base_url ? dir->err->text : "empty");
}

static bool read_files(tb_bot_t *bot, const tb_secret_dir_t *dir, char url[TB_PATH_SIZE]) {
    if (!tb_secret_dir_check_names(dir, tb_bot_file_names) ||
        !tb_secret_dir_read_value(dir, "bot-token", bot->token, sizeof bot->token) ||
        !tb_secret_dir_read_value(dir, "app-token", bot->app_token, sizeof bot->app_token) ||
        !tb_secret_dir_read_value(dir, "base-url", url, TB_PATH_SIZE) ||
        !tb_secret_dir_read_ca(dir, &bot->extra_ca))
        return false;
    const bool is_slack = bot->app_token[0] || tb_str_starts(tb_str(bot->token), "xox") ||
                          tb_str_starts(tb_str(bot->token), "xapp-");
    bot->type = is_slack ? TB_SLACK : TB_DISCORD;
    if (!is_slack)
        tb_secret_dir_warn_empty(dir, "app-token", "the bot is taken for a Discord bot");
    return parse_base_url(bot, dir, url) &&
           check_token(dir, "bot-token", bot->token, "the bot's token") &&
           (!is_slack ||
            check_token(dir, "app-token", bot->app_token, "the app-level token, xapp-..."));
}

static bool read_and_hash(tb_bot_t *bot, const tb_secret_dir_t *dir) {
    char url[TB_PATH_SIZE] = "";
    const bool ok = read_files(bot, dir, url);
    tb_buf_t contents = {0};
    tb_buf_printf(&contents, "%s %s %s %s ", tb_sha256(tb_str(bot->token)).hex,
                  tb_sha256(tb_str(bot->app_token)).hex, url, ok ? "" : dir->err->text);
    tb_buf_add(&contents, bot->extra_ca);
    bot->hash = tb_sha256(tb_buf_str(&contents));
    tb_buf_free(&contents);
    return ok;
}

/* The directory is read until two readings agree. Otherwise, if the Secret were replaced during a
 * reading, the old token could be sent to the new address. */
static bool read_until_stable(tb_bot_t *bot, const tb_secret_dir_t *dir) {
    for (int i = 0; i <= READS_MAX; i++) {
        const tb_hash_t before = bot->hash;
        const bool ok = read_and_hash(bot, dir);
        if (strcmp(before.hex, bot->hash.hex) == 0)
            return ok;
    }
    bot->hash = (tb_hash_t){""};
    return tb_fail(dir->err, "%s keeps changing; wait until it is written", dir->path);
}

bool tb_bot_read(tb_bot_t *bot, const char *dir, tb_err_t *err) {
    static tb_hash_t logged_warnings; /* A Job has only one bot. */
    *bot = (tb_bot_t){.pool = tb_pool_new()};
    tb_warnings_t warnings = {0};
    const bool ok =
        read_until_stable(bot, &(tb_secret_dir_t){bot->pool, dir, "Job", &warnings, err});
    tb_warnings_log(&warnings, &logged_warnings);
    return ok;
}

void tb_bot_clear(tb_bot_t *bot) {
    tb_pool_free(bot->pool);
    explicit_bzero(bot, sizeof *bot);
}

static tb_url_trust_t trust_of(const tb_bot_t *bot, const tb_url_t *url) {
    const bool is_tls = tb_str_starts(url->origin, "https:");
    const tb_url_t *base = &bot->base_url;
    if (tb_str_eq(url->origin, base->origin))
        return TB_URL_TRUSTED;
    bool is_platform_host = false, base_is_platform_host = false;
    for (const char *const *domain = bot->hosts; *domain; domain++) {
        is_platform_host = is_platform_host || tb_url_is_within(url, *domain);
        base_is_platform_host = base_is_platform_host || tb_url_is_within(base, *domain);
    }
    if (is_tls && is_platform_host && base_is_platform_host)
        return TB_URL_TRUSTED;
    const bool is_as_safe = is_tls || !tb_str_starts(base->origin, "https:");
    return is_as_safe && tb_str_eq(url->host, base->host) ? TB_URL_SAME_HOST : TB_URL_FOREIGN;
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
    const tb_str_t tokens[] = {tb_str(bot->token), tb_str(bot->app_token)};
    const tb_redaction_t redaction = {
        .secrets = {tokens, TB_COUNT(tokens)},
        .is_error_message = true,
        .max = ERROR_LENGTH_MAX,
    };
    tb_pool_t *pool = tb_pool_new();
    tb_err_t safe;
    tb_err_set(&safe, "%s", tb_redact_with(pool, text, &redaction).ptr);
    tb_pool_free(pool);
    return safe;
}
