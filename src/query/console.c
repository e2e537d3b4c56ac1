#include "query/console.h"

#include "query/console_access.h"
#include "query/console_api.h"
#include "query/console_files.h"
#include "query/console_guard.h"
#include "query/console_master.h"
#include "query/console_reply.h"
#include "query/query.h"

/* A browser also sends the cookies that other programs on the host have set. */
#define HEADERS_MAX (32 * TB_KIB)
#define BODY_MAX (16 * TB_KIB)

static tb_httpd_t *httpd;

static void on_request(void *unused, tb_httpd_request_t *request) {
    (void)unused;
    const char *obstacle = tb_console_check_host(request, tb_query_conf()->console.listen);
    const bool is_api = tb_str_starts(tb_httpd_path(request), "/api/");
    if (!obstacle && is_api)
        obstacle = tb_console_check_origin(request);
    if (obstacle)
        tb_console_fail(request, 403, "%s", obstacle);
    else if (is_api)
        tb_console_serve_api(request);
    else
        tb_console_serve_file(request);
}

bool tb_console_open(const tb_conf_t *conf, tb_err_t *err) {
    if (!conf->console.listen[0])
        return true;
    const int fd = tb_httpd_listen("console.listen", conf->console.listen, err);
    if (fd < 0)
        return false;
    tb_console_access_open(conf);
    httpd = tb_httpd_open(
        fd, &(tb_httpd_options_t){on_request, .headers_max = HEADERS_MAX, .body_max = BODY_MAX});
    tb_log(TB_INFO, "serving the console on %s", conf->console.listen);
    return true;
}

void tb_console_reload(const tb_conf_t *conf) {
    if (httpd)
        tb_console_access_reload(conf);
}

void tb_console_close(void) {
    if (!httpd)
        return;
    tb_console_master_end_all();
    tb_httpd_close(httpd);
    tb_console_access_close();
    httpd = NULL;
}
