/* A WebSocket client for text messages. It connects as net/http.h does, with its trust and proxy,
 * and answers pings. No handler runs from inside a function of this file, and a handler may close
 * any socket. */
#pragma once

#include "net/http.h"

typedef struct tb_websocket tb_websocket_t;

typedef struct {
    void (*message)(void *ctx, tb_str_t text); /* Borrowed for the call. */
    /* The socket is gone, and must not be used again. `code` is that of the server's close frame,
     * or 0. `detail` quotes neither the URL's path nor its query. */
    void (*closed)(void *ctx, int code, const char *detail);
} tb_websocket_handlers_t;

/* `url` starts with ws:// or wss://. It is closed unless it opens within 30 s. After `ping_after`
 * of silence it sends a ping, and after as long again it is closed; 0 means never. */
TB_NOT_NULL tb_websocket_t *tb_websocket_open(tb_http_t *http, const char *url, tb_ms_t ping_after,
                                              const tb_websocket_handlers_t *handlers, void *ctx);
/* Only after the first message has come. */
void tb_websocket_send(tb_websocket_t *socket, tb_str_t text);
/* Sends a close frame if it can do so at once. No handler runs afterwards. Accepts NULL. */
void tb_websocket_close(tb_websocket_t *socket, int code);
