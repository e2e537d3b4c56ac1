/* A small HTTP server for the operator: libevent's, with the limits that it lacks. A connection
 * carries one request. The metrics and the console use it. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"
#include "core/err.h"

typedef struct tb_httpd tb_httpd_t;
typedef struct tb_httpd_request tb_httpd_request_t;

typedef struct {
    /* Must see to it that tb_httpd_reply is called once, now or later. */
    void (*handle)(void *ctx, tb_httpd_request_t *request);
    void *ctx;
    size_t headers_max;
    size_t body_max; /* With 0 it takes only GET and HEAD; else also POST and DELETE. */
} tb_httpd_options_t;

/* Returns a socket that listens at `listen`, the value of `setting`, or -1. */
int tb_httpd_listen(const char *setting, const char *listen, tb_err_t *err);
/* Takes over `fd`, which listens and does not block. A process has one server at most. */
tb_httpd_t *tb_httpd_open(int fd, const tb_httpd_options_t *options);
void tb_httpd_close(tb_httpd_t *httpd); /* Requests that are still open need their reply too. */

size_t tb_httpd_unsent_bytes(void); /* Of all replies. */

/* ---- A request, until its handler returns or replies ---- */

const char *tb_httpd_method(const tb_httpd_request_t *request);
tb_str_t tb_httpd_path(const tb_httpd_request_t *request); /* Not decoded. */
/* `ptr` is NULL if there is no such header. */
tb_str_t tb_httpd_header(const tb_httpd_request_t *request, const char *name);
tb_str_t tb_httpd_body(const tb_httpd_request_t *request);
void tb_httpd_peer_host(const tb_httpd_request_t *request, char *out, size_t size);
/* For a caller that has proved who it is. Its connection may last for `limit` from now, and is
 * among the last to give way to new ones. */
void tb_httpd_keep(tb_httpd_request_t *request, tb_ms_t limit);

/* ---- Its answer. These two may be called after the connection has closed. ---- */

void tb_httpd_add_header(tb_httpd_request_t *request, const char *name, const char *value);
/* Frees the request. */
void tb_httpd_reply(tb_httpd_request_t *request, int status, const char *content_type,
                    tb_str_t body);
