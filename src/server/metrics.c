#include "server/metrics.h"

#include "core/file.h"
#include "net/httpd.h"
#include "server/liveness.h"
#include "server/readiness.h"

#include <stdlib.h>

#define HEADERS_MAX (8 * TB_KIB)

typedef struct {
    int status;
    const char *content_type;
    tb_buf_t body;
} page_t;

struct tb_metrics {
    int fd;
    tb_httpd_t *httpd; /* NULL until serving begins. It then owns `fd`. */
    const tb_server_state_t *server_state;
};

static void serve_metrics(const tb_server_state_t *server_state, page_t *page) {
    page->content_type = "text/plain; version=0.0.4; charset=utf-8";
    tb_stats_put_prometheus(&page->body, server_state);
}

static void serve_health(const tb_server_state_t *server_state, page_t *page) {
    const char *failure = tb_liveness_failure(server_state->workers);
    page->status = failure ? 503 : 200;
    tb_buf_printf(&page->body, "%s\n", failure ? failure : "ok");
}

static void serve_readiness(const tb_server_state_t *server_state, page_t *page) {
    const char *obstacle = tb_readiness_obstacle(server_state);
    page->status = obstacle ? 503 : 200;
    tb_buf_printf(&page->body, "%s\n", obstacle ? obstacle : "ok");
}

static const struct {
    const char *path;
    void (*serve)(const tb_server_state_t *server_state, page_t *page);
} pages[] = {
    {"/metrics", serve_metrics},
    {"/healthz", serve_health},
    {"/readyz", serve_readiness},
};

static void fill_page(const tb_metrics_t *metrics, tb_str_t path, page_t *page) {
    for (size_t i = 0; i < TB_COUNT(pages); i++) {
        if (tb_str_is(path, pages[i].path)) {
            pages[i].serve(metrics->server_state, page);
            return;
        }
    }
    page->status = 404;
    tb_buf_puts(&page->body, "no such page; ask for one of:\n");
    for (size_t i = 0; i < TB_COUNT(pages); i++)
        tb_buf_printf(&page->body, "%s\n", pages[i].path);
}

static void on_request(void *metrics, tb_httpd_request_t *request) {
    page_t page = {.status = 200, .content_type = "text/plain; charset=utf-8"};
    fill_page(metrics, tb_httpd_path(request), &page);
    tb_httpd_reply(request, page.status, page.content_type, tb_buf_str(&page.body));
    tb_buf_free(&page.body);
}

tb_metrics_t *tb_metrics_open(const char *listen, const tb_server_state_t *server_state,
                              tb_err_t *err) {
    const int fd = tb_httpd_listen("metrics.listen", listen, err);
    if (fd < 0)
        return NULL;
    tb_metrics_t *metrics = tb_alloc(sizeof *metrics);
    metrics->server_state = server_state;
    metrics->fd = fd;
    tb_log(TB_INFO, "serving metrics on %s", listen);
    return metrics;
}

void tb_metrics_serve(tb_metrics_t *metrics) {
    if (metrics && !metrics->httpd)
        metrics->httpd = tb_httpd_open(
            metrics->fd, &(tb_httpd_options_t){on_request, metrics, .headers_max = HEADERS_MAX});
}

void tb_metrics_close(tb_metrics_t *metrics) {
    if (!metrics)
        return;
    if (metrics->httpd)
        tb_httpd_close(metrics->httpd);
    else
        tb_close(metrics->fd);
    free(metrics);
}
