/* What a call sends: from whole messages to HTTP/2's frames. */
#include "grpc/call.h"

#define FRAME_HEAD_SIZE 9

void tb_call_add(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    /* What has left is dropped once it is the greater part, so no byte is moved often. */
    if (rpc->out_at > rpc->out.len / 2) {
        tb_buf_consume(&rpc->out, rpc->out_at);
        rpc->out_at = 0;
    }
    const size_t len = protobuf_c_message_get_packed_size(message);
    uint8_t *room = (uint8_t *)tb_buf_reserve(&rpc->out, TB_PREFIX_SIZE + len);
    room[0] = 0;
    for (int i = 1; i < TB_PREFIX_SIZE; i++)
        room[i] = (uint8_t)(len >> 8 * (TB_PREFIX_SIZE - 1 - i));
    rpc->out.len += TB_PREFIX_SIZE + protobuf_c_message_pack(message, room + TB_PREFIX_SIZE);
}

static size_t put_response_headers(nghttp2_nv out[2]) {
    out[0] = tb_metadata_pair(":status", TB_STR("200"));
    out[1] = tb_metadata_pair("content-type", TB_STR(TB_GRPC_TYPE));
    return 2;
}

/* A call that has sent nothing yet gets its headers and its status in one frame. */
static void send_status(tb_rpc_t *rpc) {
    nghttp2_session *session = rpc->connection->session;
    nghttp2_nv headers[4];
    tb_buf_t text = {0};
    size_t count = rpc->headers_sent ? 0 : put_response_headers(headers);
    count += tb_metadata_put_status(headers + count, rpc->status, tb_buf_str(&rpc->detail), &text);
    tb_call_require(rpc->headers_sent
                        ? nghttp2_submit_trailer(session, rpc->id, headers, count)
                        : nghttp2_submit_response(session, rpc->id, headers, count, NULL));
    tb_buf_free(&text);
    rpc->headers_sent = true;
    rpc->is_ending = false;
    rpc->has_sent_status = true;
}

/* ---- nghttp2 asks for a frame's worth, and then for the frame ---- */

static ssize_t offer(nghttp2_session *session, int32_t id, uint8_t *unused, size_t room,
                     uint32_t *flags, nghttp2_data_source *source, void *connection) {
    (void)unused, (void)source, (void)connection;
    tb_rpc_t *rpc = nghttp2_session_get_stream_user_data(session, id);
    if (!rpc || (!tb_rpc_busy(rpc) && !rpc->is_ending))
        return NGHTTP2_ERR_DEFERRED;
    const size_t left = rpc->out.len - rpc->out_at;
    *flags = NGHTTP2_DATA_FLAG_NO_COPY;
    if (left > room)
        return (ssize_t)room;
    if (rpc->is_ending)
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    if (rpc->is_ending && rpc->is_server) {
        *flags |= NGHTTP2_DATA_FLAG_NO_END_STREAM;
        send_status(rpc);
    }
    return (ssize_t)left;
}

static int put_frame(nghttp2_session *session, nghttp2_frame *frame, const uint8_t *head,
                     size_t len, nghttp2_data_source *source, void *arg) {
    (void)source;
    tb_connection_t *connection = arg;
    tb_rpc_t *rpc = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);
    tb_buf_add(&connection->out, (tb_str_t){(const char *)head, FRAME_HEAD_SIZE});
    if (len > 0)
        tb_buf_add(&connection->out, (tb_str_t){rpc->out.data + rpc->out_at, len});
    if ((rpc->out_at += len) == rpc->out.len) {
        tb_buf_consume(&rpc->out, rpc->out.len);
        rpc->out_at = 0;
        rpc->has_drained = true;
        tb_call_note(rpc);
    }
    return tb_connection_has_enough(connection) ? NGHTTP2_ERR_PAUSE : 0;
}

/* Tells a client that is still sending that it may stop. */
static int on_frame_sent(nghttp2_session *session, const nghttp2_frame *frame, void *unused) {
    (void)unused;
    const int32_t id = frame->hd.stream_id;
    if (frame->hd.type == NGHTTP2_HEADERS && frame->hd.flags & NGHTTP2_FLAG_END_STREAM &&
        nghttp2_session_get_stream_remote_close(session, id) == 0)
        tb_call_require(
            nghttp2_submit_rst_stream(session, NGHTTP2_FLAG_NONE, id, NGHTTP2_NO_ERROR));
    return 0;
}

void tb_call_set_output_callbacks(nghttp2_session_callbacks *callbacks) {
    nghttp2_session_callbacks_set_send_data_callback(callbacks, put_frame);
    nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_sent);
}

/* ---- Streams ---- */

static const nghttp2_data_provider provider = {.read_callback = offer};

tb_rpc_t *tb_call_request(tb_connection_t *connection, const nghttp2_nv *headers, size_t count) {
    tb_rpc_t *rpc = tb_call_new(connection, 0);
    rpc->headers_sent = true;
    rpc->id = nghttp2_submit_request(connection->session, NULL, headers, count, &provider, rpc);
    if (rpc->id < 0)
        tb_call_detach(rpc, GRPC_STATUS_UNAVAILABLE, nghttp2_strerror(rpc->id));
    tb_connection_flush(connection);
    return rpc;
}

void tb_call_resume(tb_rpc_t *rpc) {
    nghttp2_session *session = rpc->connection->session;
    if (rpc->headers_sent) {
        tb_call_require(nghttp2_session_resume_data(session, rpc->id));
    } else if (rpc->is_ending && !tb_rpc_busy(rpc)) {
        send_status(rpc);
    } else {
        nghttp2_nv headers[3];
        size_t count = put_response_headers(headers);
        if (!tb_rpc_busy(rpc))
            headers[count++] = tb_metadata_pair(TB_CONFIRMED_HEADER, TB_STR("1"));
        tb_call_require(nghttp2_submit_response(session, rpc->id, headers, count, &provider));
        rpc->headers_sent = true;
    }
    tb_connection_flush(rpc->connection);
}

void tb_call_cut(tb_rpc_t *rpc) {
    tb_buf_free(&rpc->out);
    rpc->out_at = 0;
    rpc->is_ending = false;
    if (!rpc->connection)
        return;
    if (rpc->is_server && !rpc->has_sent_status)
        send_status(rpc);
    else
        tb_call_require(nghttp2_submit_rst_stream(rpc->connection->session, NGHTTP2_FLAG_NONE,
                                                  rpc->id, NGHTTP2_CANCEL));
    tb_connection_flush(rpc->connection);
}
