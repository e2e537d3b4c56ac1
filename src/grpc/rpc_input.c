/* What a call receives: from HTTP/2's frames to whole messages. */
#include "grpc/call.h"

/* Messages that have partly come, on all of a server's calls together. */
#define ALL_INPUT_MAX (512 * TB_MIB)

static size_t all_input;

static tb_rpc_t *call_of(nghttp2_session *session, int32_t id) {
    return nghttp2_session_get_stream_user_data(session, id);
}

/* ---- Frames ---- */

static int on_begin_headers(nghttp2_session *session, const nghttp2_frame *frame, void *arg) {
    if (frame->hd.type == NGHTTP2_HEADERS && frame->headers.cat == NGHTTP2_HCAT_REQUEST)
        nghttp2_session_set_stream_user_data(session, frame->hd.stream_id,
                                             tb_call_new(arg, frame->hd.stream_id));
    return 0;
}

static int on_header(nghttp2_session *session, const nghttp2_frame *frame, nghttp2_rcbuf *name,
                     nghttp2_rcbuf *value, uint8_t flags, void *unused) {
    (void)flags, (void)unused;
    tb_rpc_t *rpc = call_of(session, frame->hd.stream_id);
    if (rpc)
        tb_metadata_take(&rpc->metadata, name, value);
    return 0;
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t id, const uint8_t *bytes,
                   size_t len, void *unused) {
    (void)flags, (void)unused;
    tb_call_require(nghttp2_session_consume_connection(session, len));
    tb_rpc_t *rpc = call_of(session, id);
    if (!rpc || rpc->given_up || rpc->input_has_ended)
        return 0;
    tb_buf_add(&rpc->in, (tb_str_t){(const char *)bytes, len});
    rpc->withheld += len;
    all_input += len;
    tb_call_note(rpc);
    return 0;
}

/* A server's last word ends the call, whatever the client has left to send. */
static void take_status(tb_rpc_t *rpc) {
    if (rpc->status == GRPC_STATUS_OK)
        rpc->status = tb_metadata_status(&rpc->metadata, &rpc->detail);
    nghttp2_session_set_stream_user_data(rpc->connection->session, rpc->id, NULL);
    if (!nghttp2_session_get_stream_local_close(rpc->connection->session, rpc->id))
        tb_call_cut(rpc);
    tb_call_detach(rpc, GRPC_STATUS_OK, "");
}

static int on_frame(nghttp2_session *session, const nghttp2_frame *frame, void *unused) {
    (void)unused;
    const bool is_headers = frame->hd.type == NGHTTP2_HEADERS;
    tb_rpc_t *rpc = call_of(session, frame->hd.stream_id);
    if (!rpc || (!is_headers && frame->hd.type != NGHTTP2_DATA))
        return 0;
    if (is_headers && frame->headers.cat != NGHTTP2_HCAT_HEADERS)
        rpc->has_new_headers =
            rpc->is_server || tb_metadata_get(&rpc->metadata, TB_META_CONFIRMED).len > 0;
    rpc->peer_has_ended = frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
    if (rpc->peer_has_ended && !rpc->is_server)
        take_status(rpc);
    tb_call_note(rpc);
    return 0;
}

static int on_stream_closed(nghttp2_session *session, int32_t id, uint32_t code, void *unused) {
    (void)unused;
    tb_rpc_t *rpc = call_of(session, id);
    if (rpc)
        tb_call_detach(rpc,
                       code == NGHTTP2_REFUSED_STREAM ? GRPC_STATUS_UNAVAILABLE
                       : code == NGHTTP2_CANCEL       ? GRPC_STATUS_CANCELLED
                                                      : GRPC_STATUS_INTERNAL,
                       nghttp2_http2_strerror(code));
    return 0;
}

void tb_call_set_input_callbacks(nghttp2_session_callbacks *callbacks) {
    nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_begin_headers);
    nghttp2_session_callbacks_set_on_header_callback2(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_closed);
}

/* ---- Messages ---- */

void tb_call_drop_input(tb_rpc_t *rpc) {
    all_input -= rpc->in.len;
    tb_buf_free(&rpc->in);
}

/* A server reads no more of a client that has gone, or while that has a message to take. */
static bool is_read(const tb_rpc_t *rpc) {
    return rpc->handlers && !rpc->given_up && !rpc->input_has_ended &&
           (!rpc->is_server || (rpc->connection && !tb_rpc_busy(rpc)));
}

static bool take_message(tb_rpc_t *rpc, tb_str_t *rest, tb_str_t *message) {
    if (rest->len < TB_PREFIX_SIZE)
        return false;
    const uint8_t *prefix = (const uint8_t *)rest->ptr;
    const size_t len =
        (size_t)prefix[1] << 24 | (size_t)prefix[2] << 16 | (size_t)prefix[3] << 8 | prefix[4];
    if (prefix[0] != 0) {
        tb_call_abort(rpc, GRPC_STATUS_UNIMPLEMENTED,
                      "a message is compressed; turn gRPC's compression off");
    } else if (len > rpc->message_max) {
        tb_err_t cause;
        tb_err_set(&cause, "a message has %zu bytes, past this call's limit of %zu; send less", len,
                   rpc->message_max);
        tb_call_abort(rpc, GRPC_STATUS_RESOURCE_EXHAUSTED, cause.text);
    } else if (len <= rest->len - TB_PREFIX_SIZE) {
        *message = (tb_str_t){rest->ptr + TB_PREFIX_SIZE, len};
        *rest = tb_str_skip(*rest, TB_PREFIX_SIZE + len);
        return true;
    }
    return false;
}

static void end_input(tb_rpc_t *rpc) {
    rpc->input_has_ended = true;
    if (rpc->in.len > 0 && rpc->status == GRPC_STATUS_OK)
        tb_call_abort(rpc, GRPC_STATUS_INTERNAL, "the stream ends in the middle of a message");
    else if (rpc->handlers->input_ended)
        rpc->handlers->input_ended(rpc->ctx);
}

/* Only a Job may send a large message that is not its first, and its turns must go on. */
static bool may_give_way(const tb_rpc_t *rpc) {
    return rpc->is_server && !rpc->given_up && rpc->in.len > TB_SMALL_MESSAGE_MAX &&
           (rpc->waiting_link.next || !is_read(rpc));
}

void tb_call_deliver(tb_rpc_t *rpc) {
    tb_str_t rest = tb_buf_str(&rpc->in);
    for (tb_str_t message; is_read(rpc) && take_message(rpc, &rest, &message);) {
        tb_call_stop_waiting(rpc);
        if (rpc->handlers->message)
            rpc->handlers->message(rpc->ctx, message);
    }
    all_input -= rpc->in.len - rest.len;
    tb_buf_consume(&rpc->in, rpc->in.len - rest.len);

    if (all_input > ALL_INPUT_MAX && may_give_way(rpc)) {
        tb_call_abort(rpc, GRPC_STATUS_RESOURCE_EXHAUSTED,
                      "the messages that are arriving pass the limit of 512 MiB; try again");
    } else if (is_read(rpc) && rpc->peer_has_ended) {
        end_input(rpc);
    } else if (is_read(rpc) && rpc->connection && rpc->withheld > 0) {
        nghttp2_session *session = rpc->connection->session;
        tb_call_require(nghttp2_session_consume_stream(session, rpc->id, rpc->withheld));
        rpc->withheld = 0;
        tb_connection_flush(rpc->connection);
    }
    if (rpc->given_up || rpc->input_has_ended)
        tb_call_drop_input(rpc);
}
