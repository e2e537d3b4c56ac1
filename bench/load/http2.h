/* An HTTP/2 connection to 127.0.0.1 that carries one gRPC call at a time. It is built on nghttp2,
 * not on gRPC's library, whose threads would take CPU from the peer that is being measured. */
#pragma once

#include "core/str.h"

#include <stdint.h>

typedef struct http2 http2_t;

typedef struct {
    void (*message)(void *ctx, tb_str_t bytes);
    void (*ended)(void *ctx); /* With the status OK. Any other ends the process. */
} http2_handlers_t;

/* Makes later connections use TLS, and trust the CAs in the file. */
void http2_trust(const char *ca_file);
http2_t *http2_open(uint16_t port, const http2_handlers_t *handlers, void *ctx);
/* Starts a call with one request message, which it copies. */
void http2_call(http2_t *connection, const char *method, tb_str_t message);
