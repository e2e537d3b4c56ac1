/* Connections to other programs, on the event loop. This header has the HTTP client, on which
 * fetch.h, sse.h and websocket.h build. acceptor.h, dial.h and tls_tunnel.h make the sockets that
 * gRPC uses.
 *
 * The client speaks HTTP/1.1 through libcurl, and keeps connections alive. It takes http and https
 * only, follows no redirect and sends no request twice. https obeys HTTPS_PROXY and NO_PROXY; plain
 * http never goes through a proxy, which could read it. No handler runs from inside a function of
 * this file, and a handler may start or cancel any call. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"
#include "core/err.h"

#include <sys/types.h>

#define TB_HTTP_HEAD_MAX (256 * TB_KIB) /* All the headers of a response. */
#define TB_HTTP_IDLE_MAX 1024           /* Connections that are kept for later calls. */

typedef struct tb_http tb_http_t;
typedef struct tb_http_call tb_http_call_t;

TB_NOT_NULL tb_http_t *tb_http_new(void);
/* Calls that start from now on trust the system's authorities and those in `extra_pem`, which
 * replace any given before. It costs little if they have not changed. On failure nothing changes.
 */
bool tb_http_trust(tb_http_t *http, tb_str_t extra_pem, tb_err_t *err);
/* Call it once at most; see tb_http_allow_batching. */
void tb_http_set_tick(tb_http_t *http, tb_ms_t tick);
void tb_http_free(tb_http_t *http); /* Every call must be over. Accepts NULL. */

typedef struct {
    const char *method;
    const char *url;
    const char *const *headers; /* Each as "Name: value"; ends with NULL. The copies are wiped. */
    tb_buf_t *body;             /* Optional. The call takes its bytes, and leaves it empty. */
    tb_ms_t connect_timeout;
    tb_ms_t stall_timeout;  /* The longest wait for the response's next byte. 0 means none. */
    struct tb_trust *trust; /* Optional: the CAs to trust, in place of the client's. */
    /* The request gets a new connection. A kept one may be dead, and then nobody can tell whether
     * the server acted on the request. */
    bool is_alone;
} tb_http_request_t;

typedef enum {
    TB_HTTP_DONE,
    TB_HTTP_UNREACHABLE, /* The request was not sent. */
    TB_HTTP_UNTRUSTED,   /* Not sent either: the server's certificate was refused. */
    TB_HTTP_BROKEN,
    TB_HTTP_STALLED,
} tb_http_outcome_t;

/* What a handler is given is freed when the handler returns. */
typedef struct {
    void (*head)(void *ctx, int status); /* Once, before any of the body. */
    void (*body)(void *ctx, tb_str_t bytes);
    /* If this is set, the call only connects to the URL's host and sends no request. The handler
     * gets the socket to watch, and the call lasts until it is cancelled. */
    void (*linked)(void *ctx, int fd);
    /* The call is gone, and must not be used again. */
    void (*ended)(void *ctx, tb_http_outcome_t outcome, const char *detail);
} tb_http_handlers_t;

/* `handlers` must outlive the call. */
TB_NOT_NULL tb_http_call_t *tb_http_start(tb_http_t *http, const tb_http_request_t *request,
                                          const tb_http_handlers_t *handlers, void *ctx);
/* A header of the response, or "". It lives until the next use of the call. */
const char *tb_http_header(const tb_http_call_t *call, const char *name);
/* Gives the response's headers one by one, and false after the last. `*cursor` starts as NULL. The
 * strings live until the next use of the call. */
bool tb_http_next_header(const tb_http_call_t *call, void **cursor, tb_str_t *name,
                         tb_str_t *value);
/* Stops or resumes the reading of the response. A pause does not count as a stall. */
void tb_http_pause(tb_http_call_t *call, bool is_paused);
/* While many calls are busy, the rest of this response may be read only once a tick (net/ticker.h).
 */
void tb_http_allow_batching(tb_http_call_t *call);
/* Closes the call's connection. No handler runs afterwards. Accepts NULL. */
void tb_http_cancel(tb_http_call_t *call);

/* For a call that only connects. Each returns a count of bytes, 0 if it would have to wait, or -1
 * when the connection has ended. */
ssize_t tb_http_link_read(tb_http_call_t *call, char *bytes, size_t size);
ssize_t tb_http_link_write(tb_http_call_t *call, tb_str_t bytes);
