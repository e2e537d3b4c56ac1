/* A client's socket, with or without TLS: reads bytes, and keeps those that the client has not
 * taken yet. */
#pragma once

#include "core/buf.h"

#include <openssl/types.h>

typedef struct tb_http_socket tb_http_socket_t;

/* All of these run from the loop. Only `ended` may close the socket, and it must. */
typedef struct {
    void (*received)(void *ctx, tb_str_t bytes);
    /* Follows each tb_http_socket_flush, and each later write. */
    void (*flushed)(void *ctx, size_t written);
    void (*ended)(void *ctx);
} tb_http_socket_handlers_t;

/* Takes over `fd`. `tls` may be NULL. Reads nothing until tb_http_socket_expect. */
tb_http_socket_t *tb_http_socket_open(int fd, SSL_CTX *tls,
                                      const tb_http_socket_handlers_t *handlers, void *ctx);
void tb_http_socket_close(tb_http_socket_t *sock);

/* Sets the most that one read may bring. With 0, even the client's leaving goes unnoticed. */
void tb_http_socket_expect(tb_http_socket_t *sock, size_t bytes);

/* The caller appends to this buffer, and then flushes. */
tb_buf_t *tb_http_socket_output(tb_http_socket_t *sock);
/* Writes once the loop has run the callbacks that are due, so that one write carries all that they
 * add, and no failure is reported from inside this call. */
void tb_http_socket_flush(tb_http_socket_t *sock);
/* Whose part of the memory account the output takes. */
void tb_http_socket_set_client(tb_http_socket_t *sock, tb_str_t client);
size_t tb_http_socket_unsent(const tb_http_socket_t *sock);
/* Writes at once, and tells whether the client has made any room since the last write. */
bool tb_http_socket_is_read(tb_http_socket_t *sock);
/* True until the last byte has reached the client's machine. */
bool tb_http_socket_is_sending(const tb_http_socket_t *sock);
/* Tells the client that nothing more will come. TLS would then close both directions, so there it
 * is left out if `must_read_on`. */
void tb_http_socket_end_output(tb_http_socket_t *sock, bool must_read_on);
