/* A Channel Job's credential directory. Only this directory decides the platform, and where the
 * tokens are sent. */
#pragma once

#include "conf/catalog.h"
#include "core/crypto.h"
#include "net/http.h"
#include "net/url.h"

#define TB_BOT_TOKEN_SIZE 1024

typedef struct {
    tb_pool_t *pool;
    tb_platform_t type;
    char token[TB_BOT_TOKEN_SIZE], app_token[TB_BOT_TOKEN_SIZE]; /* Visible ASCII. */
    tb_str_t extra_ca;
    bool has_base_url;
    tb_url_t base_url;        /* The platform's own API if there is no base-url file. */
    const char *const *hosts; /* The platform's domains. */
    tb_hash_t hash;           /* A hash of the files and of any error, used to detect a change. */
    tb_http_t *http;
} tb_bot_t;

/* The caller sets `hosts`, `http` and the default `base_url`, and calls tb_bot_clear even after a
 * failure. `err` quotes no file's content. Logs the directory's warnings when they change. */
bool tb_bot_read(tb_bot_t *bot, const char *dir, tb_err_t *err);
void tb_bot_clear(tb_bot_t *bot); /* Also wipes the tokens. */

typedef enum {
    TB_URL_FOREIGN,
    TB_URL_SAME_HOST, /* Another port of base-url's host. */
    TB_URL_TRUSTED,   /* A token may be sent to this URL. */
} tb_url_trust_t;

/* Judges an http, https, ws or wss URL that came from the platform. The platform's domains are
 * trusted only if base-url is in one of them. */
tb_url_trust_t tb_bot_trust(const tb_bot_t *bot, tb_str_t url);
/* Removes the tokens from a platform's error, and shortens it, for a log or for the controller. */
tb_err_t tb_bot_redact(const tb_bot_t *bot, tb_str_t text);

extern const char *const tb_bot_file_names[]; /* Of a credential directory. Ends with NULL. */
