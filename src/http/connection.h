/* A client's connection: takes its requests one at a time, frames the responses, and limits every
 * wait for the client. It knows HTTP, and nothing of what is asked.
 *
 *     IDLE ──► HEAD ──► BODY ──► WHOLE ──► IDLE, or CLOSING
 *
 * A request may be answered in any state from HEAD on. The next request is not looked at until the
 * client has taken the whole response, so a client that does not read cannot make us hold more. */
#pragma once

#include "conf/conf.h"
#include "http/head.h"
#include "protocol/protocol.h"

#include <openssl/types.h>

typedef struct tb_http_conn tb_http_conn_t;

/* All of these run from the loop, never from inside a function of this file that answers. Once the
 * response is complete, only `end` follows. */
typedef struct {
    /* Makes the object that the other handlers get. `head` lasts until `end`. */
    void *(*begin)(tb_http_conn_t *conn, const tb_http_head_t *head);
    /* The head is whole and well formed. Must answer, or call tb_http_conn_accept. */
    void (*head)(void *request);
    void (*body)(void *request, tb_str_t piece);
    void (*whole)(void *request);
    /* The request is malformed or too slow, or the server is stopping. Must complete a response. */
    void (*fail)(void *request, const tb_api_error_t *error);
    void (*drained)(void *request); /* The client has taken all that was sent so far. */
    void (*end)(void *request);     /* The response is complete, or the client has gone. */
} tb_http_conn_handlers_t;

/* Takes over `fd`. `tls` may be NULL. The connection closes itself. */
void tb_http_conn_open(int fd, SSL_CTX *tls, const tb_http_conn_handlers_t *handlers);

/* Whose share the connection and its output take, from now on. */
void tb_http_conn_set_client(tb_http_conn_t *conn, tb_str_t client);
/* Asks for the body. From now until its response has been taken, the connection is busy. */
void tb_http_conn_accept(tb_http_conn_t *conn);

/* In these, `headers` are whole lines. */
void tb_http_conn_respond(tb_http_conn_t *conn, int status, tb_str_t headers, tb_str_t body);
void tb_http_conn_begin_stream(tb_http_conn_t *conn, tb_str_t headers);
void tb_http_conn_send(tb_http_conn_t *conn, tb_str_t bytes);
void tb_http_conn_end_stream(tb_http_conn_t *conn);
size_t tb_http_conn_unsent(const tb_http_conn_t *conn);

/* ---- All the connections of the process ---- */

void tb_http_conns_configure(const tb_conf_t *conf); /* Must come before the first one. */
size_t tb_http_conns_count(void);
size_t tb_http_conns_busy(void);
bool tb_http_conns_allow_busy(tb_str_t client, size_t limit); /* One more, by core/shares.h. */
/* Closes the one that has not been busy for the longest time. There must be one. Where there are
 * clients, it is of the client or the address that has most such connections. */
void tb_http_conns_close_oldest(void);
size_t tb_http_conns_in_use(void); /* Those that are busy, or may bring another request. */
void tb_http_conns_drain(void);    /* From now on, each closes after its next response. */
/* Fails the open requests with `error`, lets the last bytes leave until `deadline`, and closes all.
 * Call it outside the loop. */
void tb_http_conns_close(const tb_api_error_t *error, tb_ms_t deadline);
