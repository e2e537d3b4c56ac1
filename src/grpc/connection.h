/* One HTTP/2 connection: nghttp2's session, joined to a socket on the event loop. All that is sent
 * on it in one round of the loop leaves in one write. */
#pragma once

#include "core/buf.h"
#include "core/list.h"
#include "core/loop.h"
#include "grpc/metadata.h"
#include "grpc/rpc.h"
#include "net/duct.h"

typedef struct tb_connection tb_connection_t;

typedef struct {
    /* Makes it a server's. Must either accept the call or give it up. */
    void (*opened)(tb_connection_t *connection, tb_rpc_t *rpc, const tb_metadata_t *headers);
    void (*closed)(tb_connection_t *connection); /* It is freed next. */
} tb_connection_handlers_t;

struct tb_connection {
    /* The owner's. */
    void *owner;
    uint64_t number;

    nghttp2_session *session;
    const tb_connection_handlers_t *handlers;
    tb_list_t calls;
    tb_buf_t out;

    /* Private. */
    tb_link_t link, due_link;
    tb_duct_t duct;
    tb_buf_t write_fault; /* Why nothing more can be written, ending in a NUL; or empty. */
    struct event *readable, *writable;
    tb_timer_t *keepalive;
    tb_ms_t keepalive_interval;
    bool was_heard, was_pinged;
};

/* Calls may start on it at once; they leave when it has a socket. */
TB_NOT_NULL tb_connection_t *tb_connection_new(const tb_connection_handlers_t *handlers,
                                               void *owner);
/* Takes over `duct`. A peer that has been silent for a whole interval is pinged, and has another to
 * answer; 0 means never. */
void tb_connection_attach(tb_connection_t *connection, tb_duct_t duct, tb_ms_t keepalive_interval);
/* Has what the session holds written at the end of this round of the loop. */
void tb_connection_flush(tb_connection_t *connection);
/* For the session's callbacks: true once enough is waiting for one write. */
bool tb_connection_has_enough(const tb_connection_t *connection);
bool tb_connection_is_stuck(const tb_connection_t *connection); /* Its peer has to read first. */
/* Its calls end with UNAVAILABLE and `cause`; their handlers run from the loop. */
void tb_connection_close(tb_connection_t *connection, const char *cause);

/* Outside the loop: runs it until all that was sent has reached its peer, or for `limit`. */
void tb_connections_await_delivery(tb_ms_t limit);
/* Outside the loop: writes what it can for each connection of `owner`, and closes it. */
void tb_connections_close(const void *owner, bool runs_handlers);
