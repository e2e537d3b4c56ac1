/* A Channel Job's credential directory. It alone decides the platform, and where the tokens go. */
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
    tb_url_t base_url;        /* Else the platform's own. */
    const char *const *hosts; /* The platform's. */
    tb_hash_t hash;           /* Of all that was read, or of why it could not be. */
    tb_http_t *http;
} tb_bot_t;

/* Leaves `hosts`, `http` and a default `base_url` to the caller. Clear it whether or not this
 * succeeds. `err` quotes no file's content. Logs the directory's warnings when they change. */
bool tb_bot_read(tb_bot_t *bot, const char *dir, tb_err_t *err);
void tb_bot_clear(tb_bot_t *bot); /* Wipes it. */

typedef enum {
    TB_URL_FOREIGN,
    TB_URL_NEARBY, /* Another port of base-url's host. */
    TB_URL_OWN,    /* It may be sent a token. */
} tb_url_trust_t;

/* For an http, https, ws or wss URL that the platform has named. The platform's hosts count only
 * if base-url is one of them. */
tb_url_trust_t tb_bot_trust(const tb_bot_t *bot, tb_str_t url);
/* What a platform said, made safe for a log or for the controller. */
tb_err_t tb_bot_redact(const tb_bot_t *bot, tb_str_t text);
