/* A small HTTP server for GET and HEAD: libevent's, with the limits that it lacks. A connection
 * carries one request. */
#pragma once

#include "core/buf.h"

typedef struct tb_httpd tb_httpd_t;

typedef struct {
    int status;
    const char *content_type;
    tb_buf_t body;
} tb_page_t;

/* Fills `page`, which starts as an empty plain text with status 200. */
typedef void tb_httpd_handler_t(void *ctx, tb_str_t path, tb_page_t *page);

/* Takes over `fd`, which listens and does not block. A process has one server at most. */
tb_httpd_t *tb_httpd_open(int fd, tb_httpd_handler_t *handler, void *ctx);
void tb_httpd_close(tb_httpd_t *httpd);
