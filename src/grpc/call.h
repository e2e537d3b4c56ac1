/* The inside of a call, for the files that carry it over HTTP/2. nghttp2's callbacks only note what
 * has happened; handlers hear of it afterwards, from tb_calls_report. */
#pragma once

#include "grpc/connection.h"

#define TB_PREFIX_SIZE 5 /* Before each message: whether it is compressed, and its length. */
#define TB_CLIENT_WAIT (60 * TB_SECOND) /* For its first message, and to take its last. */

/* Lives until it has been given up and its stream has closed. */
struct tb_rpc {
    tb_link_t link, news_link;
    tb_connection_t *connection; /* NULL once its stream has closed. */
    int32_t id;
    size_t rank; /* How many calls the process had with it, when it came. */
    bool is_server;
    const tb_rpc_handlers_t *handlers;
    void *ctx;
    bool given_up;
    grpc_status_code status;
    tb_buf_t detail;

    tb_metadata_t metadata;
    bool has_new_headers;
    tb_buf_t in;
    size_t message_max;
    size_t withheld; /* Bytes that have come, for which the peer has not been given new room. */
    bool peer_has_ended, input_has_ended;

    tb_buf_t out;
    size_t out_at; /* What comes before this has left. */
    bool headers_sent;
    bool is_ending; /* The status or the half-close follows what is in `out`. */
    bool has_drained, has_sent_status;

    tb_link_t waiting_link; /* While the client has to send or to read before `deadline`. */
    tb_ms_t deadline;
    size_t unread; /* The bytes that were left to send when it was given up. */
};

/* nghttp2 may refuse what a closing stream cannot take, but must not run out of memory. */
void tb_call_require(int result);

/* rpc.c: a call's life. */

TB_NOT_NULL tb_rpc_t *tb_call_new(tb_connection_t *connection, int32_t id);
/* Its stream is gone. `status` and `cause` serve unless the peer has given its own. */
void tb_call_detach(tb_rpc_t *rpc, grpc_status_code status, const char *cause);
/* Ends it from this side at once. Its `closed` handler still runs. */
void tb_call_abort(tb_rpc_t *rpc, grpc_status_code status, const char *cause);
void tb_call_note(tb_rpc_t *rpc); /* It has news. */
bool tb_calls_have_news(void);
void tb_calls_report(void);
void tb_calls_silence(void); /* Gives up those that have news. */
size_t tb_calls_count(void);
/* Aborts it unless tb_call_stop_waiting comes within TB_CLIENT_WAIT. */
void tb_call_await_client(tb_rpc_t *rpc);
void tb_call_stop_waiting(tb_rpc_t *rpc);

/* rpc_input.c */

void tb_call_set_input_callbacks(nghttp2_session_callbacks *callbacks);
void tb_call_deliver(tb_rpc_t *rpc); /* Its whole messages, and then their end. */
void tb_call_drop_input(tb_rpc_t *rpc);

/* rpc_output.c */

void tb_call_set_output_callbacks(nghttp2_session_callbacks *callbacks);
/* For a client: opens a stream with these headers. */
TB_NOT_NULL tb_rpc_t *tb_call_request(tb_connection_t *connection, const nghttp2_nv *headers,
                                      size_t count);
void tb_call_add(tb_rpc_t *rpc, const ProtobufCMessage *message);
/* Has what it holds sent, and then its end if it `is_ending`. */
void tb_call_resume(tb_rpc_t *rpc);
/* Drops what has not left, and ends the stream: a server's with its status. */
void tb_call_cut(tb_rpc_t *rpc);
