#include "server/metrics.h"

#include "core/file.h"
#include "core/socket.h"
#include "server/httpd.h"

#include <stdlib.h>

struct tb_metrics {
    int fd;
    tb_httpd_t *httpd; /* NULL until serving begins. It then owns `fd`. */
    const tb_server_state_t *server_state;
};

static void serve_metrics(const tb_server_state_t *server_state, tb_page_t *page) {
    page->content_type = "text/plain; version=0.0.4; charset=utf-8";
    tb_stats_put_prometheus(&page->body, server_state);
}

static void serve_health(const tb_server_state_t *server_state, tb_page_t *page) {
    (void)server_state;
    tb_buf_puts(&page->body, "ok\n");
}

static void serve_readiness(const tb_server_state_t *server_state, tb_page_t *page) {
    const char *obstacle = server_state->draining                        ? "draining"
                           : tb_engine_is_starting(server_state->engine) ? "reading from Kubernetes"
                           : !server_state->workers[TB_WORKER_LOG].ready ? "the log worker is down"
                                                                         : NULL;
    page->status = obstacle ? 503 : 200;
    tb_buf_printf(&page->body, "%s\n", obstacle ? obstacle : "ok");
}

static const struct {
    const char *path;
    void (*serve)(const tb_server_state_t *server_state, tb_page_t *page);
} pages[] = {
    {"/metrics", serve_metrics},
    {"/healthz", serve_health},
    {"/readyz", serve_readiness},
};

static void on_request(void *ctx, tb_str_t path, tb_page_t *page) {
    const tb_metrics_t *metrics = ctx;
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

tb_metrics_t *tb_metrics_open(const char *listen, const tb_server_state_t *server_state,
                              tb_err_t *err) {
    tb_address_t address;
    const int fd =
        tb_address_parse(listen, &address, err) ? tb_socket_listen_one(&address, err) : -1;
    if (fd < 0) {
        tb_err_set(err, "cannot listen on %s: %s; change metrics.listen, or free that address",
                   listen, err->text);
        return NULL;
    }
    tb_metrics_t *metrics = tb_alloc(sizeof *metrics);
    metrics->server_state = server_state;
    metrics->fd = fd;
    tb_log(TB_INFO, "serving metrics on %s", listen);
    return metrics;
}

void tb_metrics_serve(tb_metrics_t *metrics) {
    if (metrics && !metrics->httpd)
        metrics->httpd = tb_httpd_open(metrics->fd, on_request, metrics);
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
