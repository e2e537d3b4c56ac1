#include "channel/download.h"

#include "channel/job.h"
#include "core/file.h"
#include "core/loop.h"
#include "net/fetch.h"
#include "net/retry_after.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define REDIRECTS_MAX 4
#define TRIES_MAX 3
#define RETRY_DELAY 500
#define RETRY_DELAY_MAX (30 * TB_SECOND)
#define REQUEST_TIMEOUT (30 * TB_SECOND)

struct tb_download {
    tb_pool_t *pool;
    tb_attachment_t *file;
    tb_buf_t url; /* Changes with each redirect. */
    size_t size_max;
    tb_download_done_t *done;
    void *ctx;
    tb_fetch_t *fetch;
    tb_timer_t *timer;
    unsigned redirects, tries;
};

void tb_download_cancel(tb_download_t *download) {
    if (!download)
        return;
    tb_rest_cancel(download);
    tb_fetch_cancel(download->fetch);
    tb_timer_free(download->timer);
    tb_buf_free(&download->url);
    free(download);
}

static void finish(tb_download_t *download, tb_str_t bytes, const char *cause) {
    download->done(download->ctx, bytes, cause);
    tb_download_cancel(download);
}

static void follow_redirect(tb_download_t *download, const char *location) {
    tb_pool_t *pool = tb_pool_new();
    const char *next = tb_url_resolve(pool, download->url.data, location);
    download->url.len = 0;
    tb_buf_printf(&download->url, "%s", next ? next : "");
    tb_pool_free(pool);
    tb_timer_set(download->timer, 0);
}

/* curl resolves a plain "/../", but leaves these spellings of it to the server. */
static bool may_hide_parent(const char *path) {
    static const char *const signs[] = {"%2e", "%2f", "%5c", "\\", "/..;"};
    for (size_t i = 0; i < TB_COUNT(signs); i++)
        if (strcasestr(path, signs[i]))
            return true;
    return false;
}

/* The token is sent only to the platform's file paths, because another URL on the same host
 * could be an API call. */
static bool is_file_url(const char *url) {
    const tb_platform_driver_t *driver = tb_channel_job_driver();
    tb_pool_t *pool = tb_pool_new();
    tb_url_t parsed;
    const bool is_file =
        driver->file_auth_scheme && tb_url_parse(pool, url, &parsed, &(tb_err_t){0}) &&
        tb_str_starts(parsed.path, driver->file_path_prefix) && !may_hide_parent(parsed.path.ptr);
    tb_pool_free(pool);
    return is_file;
}

static bool is_web_page(tb_str_t body) {
    static const char *const starts[] = {"<!doctype html", "<html"};
    body = tb_str_trim(body);
    for (size_t i = 0; i < TB_COUNT(starts); i++)
        if (body.len >= strlen(starts[i]) &&
            strncasecmp(body.ptr, starts[i], strlen(starts[i])) == 0)
            return true;
    return false;
}

/* A person may attach a web page too, but that has the size which the platform stated. */
static bool is_login_page(const tb_download_t *download, const tb_fetched_t *fetched) {
    if (download->redirects > 0 && tb_str_has(tb_buf_str(&download->url), "redir="))
        return true;
    return fetched->status == 200 && is_web_page(fetched->body) &&
           fetched->body.len != download->file->size &&
           !(download->file->is_page && is_file_url(download->url.data));
}

static void handle_response(tb_download_t *download, const tb_fetched_t *fetched) {
    const char *denied = tb_channel_job_driver()->file_denied;
    if (denied &&
        (fetched->status == 401 || fetched->status == 403 || is_login_page(download, fetched)))
        finish(download, TB_STR(""), denied);
    else if (fetched->is_unsent && tb_is_out_of_descriptors())
        finish(download, TB_STR(""), TB_OUT_OF_DESCRIPTORS);
    else if (fetched->status != 200)
        finish(download, TB_STR(""),
               fetched->is_too_large ? "it is too large" : "it could not be fetched");
    else if (download->redirects > 0 && !denied && is_web_page(fetched->body))
        finish(download, TB_STR(""), "its address led to a web page");
    else
        finish(download, fetched->body, NULL);
}

static void retry(tb_download_t *download, tb_ms_t retry_after) {
    tb_timer_set(download->timer, retry_after <= 0                ? RETRY_DELAY
                                  : retry_after < RETRY_DELAY_MAX ? retry_after
                                                                  : RETRY_DELAY_MAX);
}

static void on_file_info(void *ctx, const tb_rest_reply_t *reply) {
    tb_download_t *download = ctx;
    tb_attachment_t file = *download->file;
    if (!tb_channel_job_driver()->read_file_info(download->pool, reply, &file) &&
        ++download->tries < TRIES_MAX) {
        retry(download, reply->retry_after);
        return;
    }
    *download->file = file;
    download->tries = 0;
    tb_buf_printf(&download->url, "%.*s", TB_FMT(file.url));
    tb_timer_set(download->timer, 0);
}

static void on_fetched(void *ctx, const tb_fetched_t *fetched) {
    tb_download_t *download = ctx;
    download->fetch = NULL;
    const bool is_transient = fetched->status >= 500 || fetched->status == 429 ||
                              (fetched->status == 0 && !fetched->is_too_large);
    if (fetched->status / 100 == 3 && *fetched->headers[0] && ++download->redirects < REDIRECTS_MAX)
        follow_redirect(download, fetched->headers[0]);
    else if (is_transient && ++download->tries < TRIES_MAX)
        retry(download, tb_retry_after("", fetched->headers[1]));
    else
        handle_response(download, fetched);
}

static void fetch(void *ctx) {
    static const char *const wanted[] = {"Location", "Retry-After", NULL};
    tb_download_t *download = ctx;
    if (download->file->obstacle) {
        finish(download, TB_STR(""), download->file->obstacle);
        return;
    }
    if (download->file->lookup_id.len > 0) {
        tb_channel_job_driver()->look_up_file(
            download->file->lookup_id, (tb_rest_call_t){.done = on_file_info, .ctx = download});
        return;
    }
    const tb_bot_t *bot = tb_channel_job_bot();
    const tb_url_trust_t trust = tb_bot_trust(bot, tb_buf_str(&download->url));
    if (trust == TB_URL_FOREIGN || !tb_str_starts(tb_buf_str(&download->url), "http")) {
        finish(download, TB_STR(""), "it lies outside the platform");
        return;
    }
    const char *scheme = trust == TB_URL_TRUSTED && is_file_url(download->url.data)
                             ? tb_channel_job_driver()->file_auth_scheme
                             : NULL;
    char header[TB_BOT_TOKEN_SIZE + 64] = "";
    if (scheme)
        snprintf(header, sizeof header, "Authorization: %s%s", scheme, bot->token);
    const tb_fetch_plan_t plan = {{"GET", download->url.data,
                                   (const char *[]){scheme ? header : NULL, NULL},
                                   .connect_timeout = REQUEST_TIMEOUT},
                                  wanted,
                                  download->size_max,
                                  REQUEST_TIMEOUT,
                                  on_fetched,
                                  download};
    download->fetch = tb_fetch_start(bot->http, &plan);
    explicit_bzero(header, sizeof header);
}

tb_download_t *tb_download_start(tb_pool_t *pool, tb_attachment_t *file, size_t size_max,
                                 tb_download_done_t *done, void *ctx) {
    tb_download_t *download = tb_alloc(sizeof *download);
    *download = (tb_download_t){.pool = pool,
                                .file = file,
                                .size_max = size_max,
                                .done = done,
                                .ctx = ctx,
                                .timer = tb_timer_new(fetch, download)};
    tb_buf_printf(&download->url, "%.*s", TB_FMT(file->url));
    tb_timer_set(download->timer, 0);
    return download;
}
