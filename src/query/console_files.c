#include "query/console_files.h"

#include "query/console_reply.h"

typedef struct {
    const char *name;
    const unsigned char *bytes;
    size_t size;
} file_t;

static const file_t files[] = {
#include <web_files.inc>
    {0},
};

/* auto/web.mk takes only these four kinds of file. */
static const char *content_type(tb_str_t name) {
    if (tb_str_take_end(&name, ".html"))
        return "text/html; charset=utf-8";
    if (tb_str_take_end(&name, ".css"))
        return "text/css; charset=utf-8";
    if (tb_str_take_end(&name, ".js"))
        return "text/javascript; charset=utf-8";
    return "image/svg+xml";
}

static const file_t *find_file(tb_str_t path) {
    if (!tb_str_starts(path, "/"))
        return NULL;
    const tb_str_t name = path.len == 1 ? TB_STR("index.html") : tb_str_skip(path, 1);
    for (const file_t *file = files; file->name; file++)
        if (tb_str_is(name, file->name))
            return file;
    return NULL;
}

void tb_console_serve_file(tb_httpd_request_t *request) {
    const file_t *file = find_file(tb_httpd_path(request));
    const tb_str_t method = tb_str(tb_httpd_method(request));
    if (!file) {
        tb_console_fail(request, 404, "there is no such page; the console is at /");
    } else if (!tb_str_is(method, "GET") && !tb_str_is(method, "HEAD")) {
        tb_httpd_add_header(request, "Allow", "GET, HEAD");
        tb_console_fail(request, 405, "this page takes only GET and HEAD");
    } else {
        tb_console_send_file(request, content_type(tb_str(file->name)),
                             (tb_str_t){(const char *)file->bytes, file->size});
    }
}
