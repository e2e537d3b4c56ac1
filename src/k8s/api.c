#include "k8s/api.h"

#include "conf/pem.h"
#include "core/address.h"
#include "core/file.h"
#include "core/guard.h"
#include "core/loop.h"
#include "core/redact.h"
#include "net/http.h"
#include "net/retry_after.h"
#include "process/process.h"
#include "json/json.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CONNECT_TIMEOUT (10 * TB_SECOND)
#define STALL_TIMEOUT (30 * TB_SECOND)
/* libcurl does not use a connection again that has been idle for this long. */
#define KEPT_CONNECTION_LIFE (120 * TB_SECOND)
#define BODY_MAX (64 * TB_MIB)
#define LINE_MAX_BYTES (8 * TB_MIB) /* etcd limits an object to 1.5 MiB. */
#define TOKEN_MAX (16 * TB_KIB)
#define MESSAGE_MAX 450
#define BACKOFF_MIN 200
#define BACKOFF_MAX (10 * TB_SECOND)
#define RETRY_AFTER_MAX (60 * TB_SECOND)
#define BEARER "Authorization: Bearer "

static struct {
    tb_http_t *http;
    char origin[320];
    char namespace[TB_NAME_SIZE];
    char account_dir[TB_PATH_SIZE];
    uint32_t watch_seconds;
    /* When one connection has gone dead in silence, those kept for later requests probably have
     * too. So until this time each request gets a new one. */
    tb_ms_t distrusts_connections_until;
} api;

typedef struct {
    tb_api_request_t request;
    tb_http_call_t *http;
    tb_timer_t *failure_timer; /* Reports a request that could not be made. */
    tb_buf_t body;
    tb_api_reply_t reply;
} call_t;

bool tb_api_open(const tb_kubernetes_conf_t *conf, tb_err_t *err) {
    tb_guard_memory();
    const char *host = getenv("KUBERNETES_SERVICE_HOST"), *port = getenv("KUBERNETES_SERVICE_PORT");
    if (!host || !*host || !port || !*port)
        return tb_fail(err, "KUBERNETES_SERVICE_HOST or KUBERNETES_SERVICE_PORT is not set; run in "
                            "a pod, or choose another launcher");
    const bool is_ipv6 = strchr(host, ':') != NULL;
    snprintf(api.origin, sizeof api.origin, "https://%s%s%s:%s", is_ipv6 ? "[" : "", host,
             is_ipv6 ? "]" : "", port);
    if (!tb_address_parse(api.origin, &(tb_address_t){0}, err))
        return tb_fail(err,
                       "%s is no address; correct KUBERNETES_SERVICE_HOST and "
                       "KUBERNETES_SERVICE_PORT",
                       api.origin);
    tb_str_copy(api.namespace, sizeof api.namespace, tb_str(conf->namespace));
    tb_str_copy(api.account_dir, sizeof api.account_dir, tb_str(conf->account_dir));
    api.watch_seconds = conf->watch_timeout;
    /* A configured proxy is for traffic that leaves the cluster, and the API server is inside. */
    unsetenv("HTTPS_PROXY");
    unsetenv("https_proxy");
    /* Trust only the cluster's CA. The token must never go to a server that a public CA
     * certified. */
    setenv("SSL_CERT_FILE", "/dev/null", 1);
    setenv("SSL_CERT_DIR", "/dev/null/none", 1);
    api.http = tb_http_new();
    return true;
}

const char *tb_api_namespace(void) {
    return api.namespace;
}

uint32_t tb_api_watch_seconds(void) {
    return api.watch_seconds;
}

tb_ms_t tb_api_retry_delay(tb_ms_t *backoff, tb_ms_t retry_after) {
    *backoff = tb_backoff(*backoff, BACKOFF_MIN, BACKOFF_MAX);
    if (retry_after > RETRY_AFTER_MAX)
        return RETRY_AFTER_MAX;
    return retry_after > *backoff ? retry_after : *backoff;
}

/* ---- The response ---- */

/* An error's body is a Status object, or else plain text. */
static void describe_error(tb_api_reply_t *reply, tb_str_t secret) {
    tb_err_t ignored;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *status = tb_json_read(pool, reply->body, &ignored);
    const tb_str_t message =
        status ? tb_json_get_string(status, "message") : tb_str_trim(reply->body);
    const tb_str_t shown = tb_redact(pool, message, secret, MESSAGE_MAX);
    tb_err_set(&reply->cause, "the API server answered %d: %.*s", reply->status, TB_FMT(shown));
    tb_pool_free(pool);
}

static void finish(void *ctx) {
    call_t *call = ctx;
    call->reply.body = tb_buf_str(&call->body);
    if (call->reply.status && !tb_api_ok(&call->reply))
        describe_error(&call->reply, call->request.secret);
    call->request.done(call->request.ctx, &call->reply);
    tb_timer_free(call->failure_timer);
    tb_buf_free(&call->body);
    free(call);
}

static void on_head(void *ctx, int status) {
    call_t *call = ctx;
    call->reply.status = status;
    call->reply.retry_after = tb_retry_after("", tb_http_header(call->http, "Retry-After"));
}

/* The last `new_bytes` bytes of the body have not been searched for a newline yet. */
static bool deliver_lines(call_t *call, size_t new_bytes) {
    const char *start = call->body.data, *stop = start + call->body.len, *from = stop - new_bytes;
    for (const char *end; (end = memchr(from, '\n', (size_t)(stop - from))); start = from = end + 1)
        if (!call->request.line(call->request.ctx, (tb_str_t){start, (size_t)(end - start)}))
            return false;
    tb_buf_consume(&call->body, (size_t)(start - call->body.data));
    return true;
}

static void on_body(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    const bool in_lines = call->request.line && call->reply.status == 200;
    const size_t limit = in_lines ? LINE_MAX_BYTES : BODY_MAX;
    tb_buf_add(&call->body, bytes);
    if (!in_lines || deliver_lines(call, bytes.len)) {
        if (call->body.len <= limit)
            return;
        call->reply.status = 0;
        tb_err_set(&call->reply.cause, "the API server's answer passed the limit of %zu MiB",
                   limit / TB_MIB);
    }
    tb_http_cancel(call->http);
    finish(call);
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    call_t *call = ctx;
    if (outcome == TB_HTTP_STALLED)
        api.distrusts_connections_until = tb_clock_now() + KEPT_CONNECTION_LIFE;
    if (outcome != TB_HTTP_DONE) {
        call->reply.status = 0;
        tb_err_set(&call->reply.cause, "%s: %s", api.origin, detail);
    }
    finish(call);
}

/* ---- The request ---- */

static bool read_service_account(char *token, size_t size, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/ca.crt", api.account_dir);
    tb_buf_t ca = {0};
    bool ok =
        tb_file_read(path, TB_PEM_MAX, &ca, err) &&
        (tb_http_trust(api.http, tb_buf_str(&ca), err) || tb_fail(err, "%s: %s", path, err->text));
    tb_buf_free(&ca);
    snprintf(path, sizeof path, "%s/token", api.account_dir);
    ok = ok && tb_file_read_value(path, token, size, err);
    if (ok && (!*token || !tb_str_is_visible(tb_str(token))))
        ok = tb_fail(err, "%s holds no token", path);
    return ok || tb_fail(err, "%s; let the pod mount its service account's token", err->text);
}

static void start(call_t *call, const tb_api_request_t *request, const char *authorization) {
    static const tb_http_handlers_t handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    tb_buf_t url = {0}, body = {0};
    tb_buf_printf(&url, "%s/", api.origin);
    if (request->group)
        tb_buf_printf(&url, "apis/%s/namespaces/%s/", request->group, api.namespace);
    tb_buf_printf(&url, "%s", request->path);
    tb_buf_add(&body, request->body);
    const char *content_type = strcmp(request->method, "PATCH") == 0
                                   ? "Content-Type: application/merge-patch+json"
                                   : "Content-Type: application/json";
    const tb_http_request_t http = {
        .method = request->method,
        .url = url.data,
        .headers =
            (const char *[]){authorization, "Accept: application/json, application/jwk-set+json",
                             body.len ? content_type : NULL, NULL},
        .body = body.len ? &body : NULL,
        .connect_timeout = CONNECT_TIMEOUT,
        .stall_timeout = request->line ? api.watch_seconds * TB_SECOND * 3 / 2 : STALL_TIMEOUT,
        .is_alone = tb_clock_now() < api.distrusts_connections_until,
    };
    call->http = tb_http_start(api.http, &http, &handlers, call);
    tb_buf_free(&url);
    tb_buf_free(&body);
}

void tb_api_send(const tb_api_request_t *request) {
    call_t *call = tb_alloc(sizeof *call);
    call->request = (tb_api_request_t){.secret = request->secret,
                                       .line = request->line,
                                       .done = request->done,
                                       .ctx = request->ctx};
    char header[sizeof BEARER + TOKEN_MAX] = BEARER;
    if (read_service_account(header + strlen(BEARER), TOKEN_MAX, &call->reply.cause)) {
        start(call, request, header);
    } else {
        call->failure_timer = tb_timer_new(finish, call);
        tb_timer_set(call->failure_timer, 0);
    }
    explicit_bzero(header, sizeof header);
}
