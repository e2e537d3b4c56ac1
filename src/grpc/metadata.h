/* gRPC's headers and trailers, as HTTP/2 carries them. */
#pragma once

#include "core/buf.h"
#include "grpc/rpc.h"

#include <nghttp2/nghttp2.h>

#define TB_CONFIRMED_HEADER "tightbeam-confirmed"
#define TB_GRPC_TYPE "application/grpc"

typedef enum {
    TB_META_PATH,
    TB_META_HTTP_STATUS,
    TB_META_CONTENT_TYPE,
    TB_META_AUTHORIZATION,
    TB_META_TURN_ID,
    TB_META_CONFIRMED,
    TB_META_STATUS,
    TB_META_MESSAGE,
    TB_META_COUNT
} tb_meta_t;

/* Those of the peer's that matter. Starts as {0}. */
typedef struct {
    nghttp2_rcbuf *values[TB_META_COUNT];
} tb_metadata_t;

/* Keeps the first value of each name, and none that is longer than 16 KiB. */
void tb_metadata_take(tb_metadata_t *metadata, nghttp2_rcbuf *name, nghttp2_rcbuf *value);
tb_str_t tb_metadata_get(const tb_metadata_t *metadata, tb_meta_t which); /* Or empty. */
void tb_metadata_clear(tb_metadata_t *metadata);
/* How the server says that the call has ended. Appends its words to `detail`. */
grpc_status_code tb_metadata_status(const tb_metadata_t *metadata, tb_buf_t *detail);

nghttp2_nv tb_metadata_pair(const char *name, tb_str_t value); /* Borrows both. */
/* Writes the trailers, which borrow `text`, and returns their count. */
size_t tb_metadata_put_status(nghttp2_nv out[2], grpc_status_code status, tb_str_t detail,
                              tb_buf_t *text);
