#include "trace/collector.h"

#include "core/file.h"
#include "core/utf8.h"
#include "core/version.h"
#include "job/extra_headers.h"
#include "net/fetch.h"
#include "net/retry_after.h"
#include "net/url.h"
#include "process/confinement.h"
#include "trace/otlp.h"

#define TRACES_PATH "/v1/traces"
#define REQUEST_LIMIT (10 * TB_SECOND)
#define RESPONSE_MAX (64 * TB_KIB)
#define CA_FILE_MAX TB_MIB

static struct {
    const tb_conf_t *conf;
    tb_pool_t *pool;
    const char *url, *origin;
    tb_http_t *http;
    tb_fetch_t *fetch;
    tb_collector_done_t *done;
} collector;

/* ---- The files ---- */

typedef struct {
    tb_pool_t *pool;
    tb_buf_t text;
    const char *lines[TB_EXTRA_HEADERS_MAX + 3]; /* Ends with NULL. */
} header_lines_t;

/* An empty `path` gives an empty text. */
static bool read_text(const char *path, size_t max, tb_buf_t *text, tb_err_t *err) {
    return !path[0] || (tb_file_read(path, max, text, err) &&
                        tb_utf8_from_file(path, text->data, &text->len, err));
}

static bool read_headers(header_lines_t *headers, tb_err_t *err) {
    static const char *const own[] = {"content-type: application/x-protobuf",
                                      "user-agent: tightbeam/" TB_VERSION, NULL};
    const char *path = collector.conf->tracing.headers_file;
    *headers = (header_lines_t){.pool = tb_pool_new()};
    tb_headers_t parsed;
    if (!read_text(path, TB_EXTRA_HEADERS_SIZE_MAX, &headers->text, err) ||
        !tb_extra_headers_parse(headers->pool, path, tb_buf_str(&headers->text), NULL, &parsed,
                                err))
        return tb_fail(err, "tracing.headers_file: %s", err->text);
    tb_extra_headers_merge(headers->pool, parsed, own, headers->lines);
    return true;
}

static void wipe_headers(header_lines_t *headers) {
    for (const char **line = headers->lines; *line; line++)
        explicit_bzero((char *)*line, strlen(*line));
    tb_buf_wipe(&headers->text);
    tb_pool_free(headers->pool);
}

static bool read_ca(tb_err_t *err) {
    tb_buf_t pem = {0};
    const bool ok = read_text(collector.conf->tracing.ca_file, CA_FILE_MAX, &pem, err) &&
                    tb_http_trust(collector.http, tb_buf_str(&pem), err);
    tb_buf_free(&pem);
    return ok || tb_fail(err, "tracing.ca_file: %s", err->text);
}

/* ---- A request ---- */

static const char *remedy_for(int status) {
    if (status == 401 || status == 403)
        return "check tracing.headers_file";
    if ((status >= 300 && status < 400) || status == 404 || status == 405 || status == 415)
        return "check that tracing.otlp_url is its address for OTLP over HTTP";
    return "see its log";
}

static void on_fetched(void *unused, const tb_fetched_t *fetched) {
    (void)unused;
    collector.fetch = NULL;
    const int status = fetched->status;
    tb_collector_result_t result = {
        .is_accepted = status >= 200 && status < 300,
        .may_retry = (status == 0 && !fetched->is_too_large) || status == 429 ||
                     (status >= 502 && status <= 504),
        .retry_after = tb_retry_after("", fetched->headers[0]),
    };
    if (result.is_accepted) {
        result.rejected_spans = tb_otlp_rejected_spans(fetched->body);
        tb_err_set(&result.cause, "the collector at %s rejected them; see its log",
                   collector.origin);
    } else if (status == 0) {
        tb_err_set(&result.cause,
                   "no usable answer from the collector at %s: %s; check that it serves OTLP over "
                   "HTTP there, as on port 4318",
                   collector.origin, fetched->cause);
    } else {
        tb_err_set(&result.cause, "the collector at %s answered with status %d; %s",
                   collector.origin, status, remedy_for(status));
    }
    collector.done(&result);
}

bool tb_collector_send(tb_buf_t *body, tb_collector_done_t *done, tb_err_t *err) {
    static const char *const wanted[] = {"retry-after", NULL};
    header_lines_t headers;
    const bool ok = read_headers(&headers, err) && read_ca(err);
    const tb_fetch_plan_t plan = {
        .request = {"POST", collector.url, headers.lines, body, .connect_timeout = REQUEST_LIMIT},
        .wanted = wanted,
        .body_max = RESPONSE_MAX,
        .limit = REQUEST_LIMIT,
        .done = on_fetched};
    collector.done = done;
    collector.fetch = ok ? tb_fetch_start(collector.http, &plan) : NULL;
    wipe_headers(&headers);
    return ok;
}

/* ---- Life ---- */

bool tb_collector_open(const tb_conf_t *conf, tb_err_t *err) {
    collector.conf = conf;
    collector.pool = tb_pool_new();
    collector.http = tb_http_new();
    tb_url_t url;
    if (!tb_url_parse(collector.pool, conf->tracing.otlp_url, &url, err))
        return tb_fail(err, "tracing.otlp_url is %s; write one such as http://127.0.0.1:4318",
                       err->text);
    tb_str_take_end(&url.path, TRACES_PATH);
    collector.url = tb_url_join(collector.pool, &url, TRACES_PATH);
    collector.origin = url.origin.ptr;
    header_lines_t headers;
    const bool ok = read_headers(&headers, err) && read_ca(err);
    wipe_headers(&headers);
    return ok;
}

static tb_own_files_t own_files(void) {
    return (tb_own_files_t){
        .files = {collector.conf->tracing.headers_file, collector.conf->tracing.ca_file}};
}

bool tb_collector_confine(tb_err_t *err) {
    const tb_own_files_t own = own_files();
    return tb_confinement_enter(&own, err);
}

bool tb_collector_is_outdated(void) {
    const tb_own_files_t own = own_files();
    return tb_confinement_is_outdated(&own);
}

void tb_collector_configure(const tb_conf_t *conf) {
    collector.conf = conf;
}

void tb_collector_close(void) {
    tb_fetch_cancel(collector.fetch);
    tb_http_free(collector.http);
    tb_pool_free(collector.pool);
}
