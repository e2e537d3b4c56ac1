#include "server/standby.h"

#include "core/guard.h"
#include "net/httpd.h"
#include "process/sandbox.h"

#define HEADERS_MAX (8 * TB_KIB)
#define PLAIN_TEXT "text/plain; charset=utf-8"

static void on_request(void *unused, tb_httpd_request_t *request) {
    (void)unused;
    if (tb_str_is(tb_httpd_path(request), "/healthz"))
        tb_httpd_reply(request, 200, PLAIN_TEXT, TB_STR("ok\n"));
    else
        tb_httpd_reply(request, 503, PLAIN_TEXT,
                       TB_STR("waiting for the history's lock, which another instance holds\n"));
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    tb_guard_memory(); /* It has the server's configuration. */
    const int fd = tb_httpd_listen("metrics.listen", conf->metrics.listen, err);
    if (fd >= 0)
        tb_httpd_open(fd, &(tb_httpd_options_t){on_request, .headers_max = HEADERS_MAX});
    return fd >= 0;
}

const tb_worker_t tb_standby_worker = {
    .name = "standby",
    .start = start,
    .confine = tb_sandbox_enter,
};
