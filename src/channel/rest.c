#include "channel/rest.h"

#include "core/list.h"
#include "net/fetch.h"
#include "net/retry_after.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CALL_TIMEOUT (30 * TB_SECOND)
/* Shorter than CALL_TIMEOUT, so that a call that got no connection is known to be unsent. */
#define CONNECT_TIMEOUT (20 * TB_SECOND)
#define BODY_MAX (16 * TB_MIB)
#define WAIT_SECONDS_MAX 86400

enum { RETRY_AFTER, REMAINING, RESET_AFTER, SCOPES };

typedef struct {
    tb_link_t link;
    tb_fetch_t *fetch;
    tb_rest_call_t request;
} call_t;

static tb_list_t calls = {{&calls.ends, &calls.ends}};

static void on_fetched(void *ctx, const tb_fetched_t *fetched) {
    call_t *call = ctx;
    tb_list_remove(&call->link);
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *json = tb_json_read(pool, fetched->body, &(tb_err_t){0});
    tb_rest_reply_t reply = {.status = fetched->status,
                             .is_unsent = fetched->is_unsent,
                             .json = json,
                             .scopes = tb_str(fetched->headers[SCOPES])};
    if (fetched->status)
        tb_err_set(&reply.cause, "HTTP status %d", fetched->status);
    else
        tb_err_set(&reply.cause, "%s", fetched->cause);
    /* The body's retry_after is preferred, because it is more precise than the header. */
    const double seconds = tb_json_number(tb_json_get(json, "retry_after"));
    reply.retry_after = seconds > 0 && seconds < WAIT_SECONDS_MAX
                            ? tb_ms_from_seconds(seconds)
                            : tb_retry_after("", fetched->headers[RETRY_AFTER]);
    if (fetched->status != 429 && strcmp(fetched->headers[REMAINING], "0") == 0)
        reply.rate_limit_wait = tb_retry_after("", fetched->headers[RESET_AFTER]);
    call->request.done(call->request.ctx, &reply);
    tb_pool_free(pool);
    free(call);
}

void tb_rest_send(const tb_bot_t *bot, const tb_rest_call_t *request) {
    static const char *const wanted[] = {[RETRY_AFTER] = "Retry-After",
                                         [REMAINING] = "X-RateLimit-Remaining",
                                         [RESET_AFTER] = "X-RateLimit-Reset-After",
                                         [SCOPES] = "X-OAuth-Scopes",
                                         NULL};
    call_t *call = tb_alloc(sizeof *call);
    call->request = (tb_rest_call_t){.done = request->done, .ctx = request->ctx};
    char authorization[TB_BOT_TOKEN_SIZE + 64];
    snprintf(authorization, sizeof authorization, "Authorization: %s%s", request->scheme,
             request->token);
    /* An empty value keeps curl from calling a POST with no body a form. */
    const char *type = !request->body     ? "Content-Type:"
                       : request->is_form ? "Content-Type: application/x-www-form-urlencoded"
                                          : "Content-Type: application/json; charset=utf-8";
    const bool is_post = strcmp(request->method, "POST") == 0;
    tb_pool_t *pool = tb_pool_new();
    const tb_http_request_t http_request = {
        .method = request->method,
        .url = tb_url_join(pool, &bot->base_url, request->path),
        .headers = (const char *[]){authorization, type, request->header, NULL},
        .body = request->body ? request->body
                : is_post     ? &(tb_buf_t){0}
                              : NULL,
        .connect_timeout = CONNECT_TIMEOUT,
        .is_alone = request->is_alone,
    };
    call->fetch = tb_fetch_start(bot->http, &(tb_fetch_plan_t){http_request, wanted, BODY_MAX,
                                                               CALL_TIMEOUT, on_fetched, call});
    tb_list_append(&calls, &call->link);
    explicit_bzero(authorization, sizeof authorization);
    tb_pool_free(pool);
}

static void cancel(call_t *call) {
    tb_list_remove(&call->link);
    tb_fetch_cancel(call->fetch);
    free(call);
}

void tb_rest_cancel(const void *ctx) {
    TB_LIST_EACH (link, &calls)
        if (TB_OWNER(link, call_t, link)->request.ctx == ctx)
            cancel(TB_OWNER(link, call_t, link));
}

void tb_rest_cancel_all(void) {
    TB_LIST_EACH (link, &calls)
        cancel(TB_OWNER(link, call_t, link));
}
