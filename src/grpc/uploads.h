/* Counts in the memory account what the library holds of one connection's unfinished requests.
 *
 * The library shows nothing of a message until all of it has come. So while a request is on its
 * way, TCP's count of received bytes is polled. If there is no room for them, or they have stalled
 * while other work needs room (net/stalls.h), the connection's slow requests are ended. Between two
 * polls, and on a unix socket, the bound is the connection's quota (buffer_quota.h). */
#pragma once

#include "core/memory_account.h"
#include "grpc/buffer_quota.h"
#include "grpc/socket.h"
#include "net/stalls.h"

#define TB_NO_MEMORY_TEXT                                                                          \
    "the server has no memory free for this request; try again, or raise max_memory_mib"

/* Part of a connection. Starts as zeros, except for `socket`. */
typedef struct {
    tb_grpc_socket_t *const *socket; /* Points to NULL once that has closed. */
    /* Private. */
    tb_buffer_quota_t *quota;
    tb_link_t link;
    tb_list_t open;
    size_t count;
    int64_t base; /* The bytes that TCP has received and that are no part of an open upload. */
    tb_memory_share_t memory;
    tb_stall_watch_t stall;
} tb_uploads_t;

/* Part of a call. Starts as zeros, except for `refuse`. */
typedef struct tb_upload tb_upload_t;
struct tb_upload {
    void (*refuse)(tb_upload_t *upload, const char *cause); /* Must not end the upload yet. */
    /* Private. */
    tb_link_t link;
    bool was_polled;
};

void tb_upload_begin(tb_upload_t *upload, tb_uploads_t *uploads, tb_buffer_quota_t *quota,
                     const char *client); /* Or "". */
/* `received` is the message's length, or 0 if none came. Accepts an upload that has not begun. */
void tb_upload_end(tb_upload_t *upload, tb_uploads_t *uploads, size_t received);
