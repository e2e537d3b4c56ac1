/* Calls of a platform's HTTP API, at the bot's base-url. Each call takes a file descriptor, so each
 * caller limits how many it makes at one time. */
#pragma once

#include "channel/bot.h"
#include "json/json.h"

/* A reply is valid only until the callback returns. */
typedef struct {
    int status;            /* 0 if no whole response came. */
    bool is_unsent;        /* No connection was made. */
    const tb_json_t *json; /* NULL unless the body is JSON. */
    tb_err_t cause;        /* The status, or why there is none. */
    tb_ms_t retry_after;   /* The wait that the response asks for, or 0. */
    /* If this call used up its rate limit, the time until the limit resets; otherwise 0. */
    tb_ms_t rate_limit_wait;
    tb_str_t scopes; /* The token's OAuth scopes, with commas between them, if the reply says. */
} tb_rest_reply_t;

typedef struct {
    const char *method, *path;
    const char *scheme, *token; /* For the Authorization header. */
    const char *header;         /* An extra header line, or NULL. */
    tb_buf_t *body;             /* JSON, or NULL. The call takes its bytes. */
    bool is_form;               /* `body` is a URL-encoded form, not JSON. */
    bool is_alone;              /* The call gets a new connection; see tb_http_request_t. */
    /* Called once, from the event loop. */
    void (*done)(void *ctx, const tb_rest_reply_t *reply);
    void *ctx;
} tb_rest_call_t;

void tb_rest_send(const tb_bot_t *bot, const tb_rest_call_t *request);
/* These two run no callback. */
void tb_rest_cancel(const void *ctx); /* Cancels the calls that have this `ctx`. */
void tb_rest_cancel_all(void);

/* Whether the same call may work later. */
static inline bool tb_rest_is_transient(const tb_rest_reply_t *reply) {
    return reply->status == 0 || reply->status == 408 || reply->status == 429 ||
           reply->status >= 500;
}

/* Whether a failed call may have taken effect all the same. A 503 says that it did not. */
static inline bool tb_rest_is_uncertain(const tb_rest_reply_t *reply) {
    return reply->status == 0 ? !reply->is_unsent : reply->status >= 500 && reply->status != 503;
}
