#include "grpc/call.h"

#include "core/utf8.h"
#include "grpc/message.h"
#include "grpc/slow_clients.h"

#include <stdio.h>
#include <stdlib.h>

#define CONFIRMED_HEADER "tightbeam-confirmed"
/* A byte of a status's text may take three in the trailers, of which most clients take 8 KiB. */
#define DETAIL_MAX (2 * TB_KIB)

#define REQUEST_COPIES 3 /* In one piece, unpacked, and as records. */

typedef struct {
    tb_link_t link;
    grpc_byte_buffer *buffer;
    grpc_byte_buffer *spare; /* For a call that may move, since the library empties `buffer`. */
} outgoing_t;

typedef struct {
    tb_rpc_t rpc;
    tb_link_t link;
    tb_calls_t *calls;
    bool is_server;
    const char *method; /* A client's. */
    grpc_call *handle;  /* NULL while a client's call waits for its connection. */
    tb_grpc_op_t step;  /* Runs `advance` after the owner has asked for something. */
    bool may_move;      /* A client's call on an older connection, with nothing sent so far. */

    struct {
        tb_grpc_op_t op;
        grpc_metadata header;
        size_t header_count;
        tb_list_t messages; /* While `op` is pending, the library has the first of them. */
        bool op_has_message, has_failed;
        bool wants_headers, has_sent_headers;
        bool wants_end, has_sent_end;
    } out;
    struct {
        tb_grpc_op_t op, headers_op;
        grpc_metadata_array headers;
        grpc_byte_buffer *message;
        bool has_ended;
    } in;
    struct {
        tb_grpc_op_t op;
        grpc_metadata_array trailers;
        grpc_status_code status; /* That a server sends, or that a client has got. */
        grpc_slice detail;
        grpc_metadata retry_after; /* A server's only trailer. */
        int was_cancelled;
        bool is_aborted; /* This side has cancelled the call. */
        bool has_come;
    } end;

    /* For a server. */
    tb_client_wait_t wait;
    tb_upload_t upload;
    bool counts_as_call; /* In the connection's quota. */
} call_t;

static void advance(call_t *call);
static void start_outgoing(call_t *call, grpc_channel *channel);

static bool is_open(const call_t *call) {
    return (!call->end.has_come || call->may_move) && !call->end.is_aborted;
}

static void abort_call(call_t *call, grpc_status_code status, const char *detail) {
    if (!is_open(call))
        return;
    call->end.is_aborted = true;
    if (call->handle) {
        grpc_call_cancel_with_status(call->handle, status, detail, NULL);
    } else {
        call->end.status = status;
        call->end.has_come = true;
        tb_grpc_op_defer(&call->step);
    }
}

/* ---- Sending ---- */

static bool is_busy(const tb_rpc_t *rpc) {
    return tb_list_first(&((const call_t *)rpc)->out.messages) != NULL;
}

static void drop_first_message(call_t *call) {
    outgoing_t *first = TB_OWNER(tb_list_first(&call->out.messages), outgoing_t, link);
    tb_list_remove(&first->link);
    grpc_byte_buffer_destroy(first->buffer);
    grpc_byte_buffer_destroy(first->spare);
    free(first);
}

static grpc_op end_of_output(call_t *call) {
    if (!call->is_server)
        return (grpc_op){.op = GRPC_OP_SEND_CLOSE_FROM_CLIENT};
    const bool has_trailer = call->rpc.retry_after_seconds > 0;
    if (has_trailer) {
        char seconds[16];
        snprintf(seconds, sizeof seconds, "%u", call->rpc.retry_after_seconds);
        call->end.retry_after = (grpc_metadata){.key = grpc_slice_from_static_string("retry-after"),
                                                .value = grpc_slice_from_copied_string(seconds)};
    }
    return (grpc_op){.op = GRPC_OP_SEND_STATUS_FROM_SERVER,
                     .data.send_status_from_server = {.trailing_metadata_count = has_trailer,
                                                      .trailing_metadata = &call->end.retry_after,
                                                      .status = call->end.status,
                                                      .status_details = &call->end.detail}};
}

/* One batch holds the headers, one message and the end, as far as each is due. */
static void send_next(call_t *call) {
    tb_link_t *first = tb_list_first(&call->out.messages);
    const bool has_more = first != tb_list_last(&call->out.messages);
    grpc_op batch[3];
    size_t count = 0;
    if (call->out.wants_headers && !call->out.has_sent_headers) {
        call->out.has_sent_headers = true;
        batch[count++] =
            (grpc_op){.op = GRPC_OP_SEND_INITIAL_METADATA,
                      .data.send_initial_metadata = {call->out.header_count, &call->out.header}};
    }
    call->out.op_has_message = first != NULL;
    /* With this hint the message shares a write with the next. But a batch with headers finishes
     * only once they are written, so there the hint would have it wait for ever. */
    const uint32_t hint = has_more && count == 0 ? GRPC_WRITE_BUFFER_HINT : 0;
    if (first)
        batch[count++] =
            (grpc_op){.op = GRPC_OP_SEND_MESSAGE,
                      .flags = hint,
                      .data.send_message = {TB_OWNER(first, outgoing_t, link)->buffer}};
    if (call->out.wants_end && !call->out.has_sent_end && !has_more) {
        call->out.has_sent_end = true;
        batch[count++] = end_of_output(call);
    }
    if (count > 0)
        tb_grpc_start_batch(call->handle, batch, count, &call->out.op);
}

static void on_sent(tb_grpc_op_t *op, bool ok) {
    call_t *call = TB_OWNER(op, call_t, out.op);
    if (ok)
        call->may_move = false;
    call->out.has_failed = !ok;
    if (call->out.op_has_message && !call->may_move)
        drop_first_message(call);
    /* After a failure the call's end is on its way, with the reason. */
    if (ok && call->out.op_has_message && !is_busy(&call->rpc))
        tb_rpc_on_writable(&call->rpc);
    advance(call);
}

/* ---- Receiving ---- */

static void refuse_upload(tb_upload_t *upload, const char *cause) {
    abort_call(TB_OWNER(upload, call_t, upload), GRPC_STATUS_RESOURCE_EXHAUSTED, cause);
}

/* Makes room for the next message in the connection's quota, and bounds the wait for a request. */
static void prepare_for_client(call_t *call) {
    tb_buffer_quota_t *quota = call->calls->quota;
    const bool may_be_large = call->rpc.message_max > TB_SMALL_MESSAGE_MAX;
    if (!call->counts_as_call)
        tb_buffer_quota_count_call(quota, 1);
    call->counts_as_call = true;
    if (call->rpc.awaits_request) {
        tb_client_wait_start(&call->wait, call->rpc.holder, 0);
        if (may_be_large) {
            tb_buffer_quota_begin_upload(quota, call->rpc.holder);
            tb_upload_begin(&call->upload, &call->calls->uploads, quota, call->rpc.holder);
        }
    } else if (may_be_large) {
        /* Only a Job may send a large message that is not a call's request. */
        tb_buffer_quota_trust_as_job(quota);
    }
}

static void receive_next(call_t *call) {
    if (call->is_server)
        prepare_for_client(call);
    const grpc_op receive = {.op = GRPC_OP_RECV_MESSAGE, .data.recv_message = {&call->in.message}};
    tb_grpc_start_batch(call->handle, &receive, 1, &call->in.op);
}

/* How long a request may turn out to be, once inflated, if its copies are to fit in memory. */
static size_t room_for_request(const call_t *call, grpc_byte_buffer *message) {
    const size_t max = call->rpc.message_max, len = grpc_byte_buffer_length(message);
    const tb_str_t client = tb_str(call->rpc.holder);
    if (message->data.raw.compression == GRPC_COMPRESS_NONE)
        return tb_memory_make_room(client, REQUEST_COPIES * len) ? max : 0;
    const size_t in_use = tb_memory_in_use(), limit = tb_memory_limit();
    const size_t free_bytes = in_use + TB_MEMORY_SMALL < limit ? limit - in_use : TB_MEMORY_SMALL;
    return free_bytes / REQUEST_COPIES < max ? free_bytes / REQUEST_COPIES : max;
}

static void refuse_for_memory(call_t *call, size_t least_len) {
    const bool could_fit = REQUEST_COPIES * least_len <= tb_memory_limit();
    tb_memory_note_shortage(REQUEST_COPIES * least_len);
    abort_call(call, GRPC_STATUS_RESOURCE_EXHAUSTED,
               could_fit ? TB_NO_MEMORY_TEXT
                         : "the request needs more memory than the server has for all requests; "
                           "send less, or raise max_memory_mib");
}

static void deliver(call_t *call, grpc_byte_buffer *message, bool is_upload) {
    const size_t len = grpc_byte_buffer_length(message);
    const size_t max = is_upload ? room_for_request(call, message) : call->rpc.message_max;
    tb_buf_t bytes = {0};
    tb_err_t err;
    if (!tb_grpc_message_read(message, max, &bytes))
        abort_call(call, GRPC_STATUS_INTERNAL,
                   "a message is not compressed as the call's grpc-encoding says");
    else if (!tb_rpc_takes(&call->rpc, bytes.len, &err))
        abort_call(call, GRPC_STATUS_RESOURCE_EXHAUSTED, err.text);
    else if (bytes.len > max)
        refuse_for_memory(call, bytes.len > len ? bytes.len : len);
    else
        tb_rpc_on_message(&call->rpc, tb_buf_str(&bytes));
    tb_buf_free(&bytes);
    if (call->rpc.is_from_job)
        tb_buffer_quota_trust_as_job(call->calls->quota);
}

static void on_received(tb_grpc_op_t *op, bool ok) {
    call_t *call = TB_OWNER(op, call_t, in.op);
    grpc_byte_buffer *message = call->in.message;
    call->in.message = NULL;
    if (message)
        call->may_move = false;
    if (call->rpc.awaits_request && call->rpc.handlers)
        tb_client_wait_stop(&call->wait);
    call->rpc.awaits_request = false;
    const bool is_upload = call->upload.link.next != NULL;
    tb_upload_end(&call->upload, &call->calls->uploads,
                  message ? grpc_byte_buffer_length(message) : 0);
    if (!message) {
        call->in.has_ended = true;
        if (ok && call->is_server && is_open(call))
            tb_rpc_on_input_ended(&call->rpc);
    } else if (call->rpc.handlers && !call->end.is_aborted) {
        deliver(call, message, is_upload);
    } else {
        grpc_byte_buffer_destroy(message);
    }
    /* The message counts against the quota until it is destroyed. */
    if (is_upload)
        tb_buffer_quota_end_upload(call->calls->quota);
    advance(call);
}

static void on_headers(tb_grpc_op_t *op, bool ok) {
    call_t *call = TB_OWNER(op, call_t, in.headers_op);
    if (ok && tb_grpc_header(&call->in.headers, CONFIRMED_HEADER).len > 0)
        tb_rpc_on_confirmed(&call->rpc);
    advance(call);
}

/* ---- The call's end ---- */

static void on_end(tb_grpc_op_t *op, bool ok) {
    (void)ok;
    call_t *call = TB_OWNER(op, call_t, end.op);
    call->end.has_come = true;
    advance(call);
}

static void on_client_too_slow(tb_client_wait_t *wait) {
    abort_call(TB_OWNER(wait, call_t, wait), GRPC_STATUS_DEADLINE_EXCEEDED,
               "the client took too long to send or to read");
}

static void report_end(call_t *call) {
    if (call->is_server) {
        tb_rpc_on_closed(&call->rpc, GRPC_STATUS_CANCELLED, TB_STR(""));
    } else if (call->rpc.handlers && !call->in.op.is_pending && !call->in.headers_op.is_pending) {
        grpc_status_code status = call->end.status;
        tb_str_t detail = tb_grpc_slice_str(&call->end.detail);
        call->calls->review_status(call->calls, &status, &detail);
        tb_rpc_on_closed(&call->rpc, status, detail);
    }
}

static void destroy(call_t *call) {
    tb_calls_t *calls = call->calls;
    while (is_busy(&call->rpc))
        drop_first_message(call);
    tb_client_wait_stop(&call->wait);
    grpc_metadata_array_destroy(&call->in.headers);
    grpc_metadata_array_destroy(&call->end.trailers);
    grpc_slice_unref(call->out.header.value);
    grpc_slice_unref(call->end.retry_after.value);
    grpc_slice_unref(call->end.detail);
    if (call->handle)
        grpc_call_unref(call->handle);
    if (call->counts_as_call)
        tb_buffer_quota_count_call(calls->quota, -1);
    tb_list_remove(&call->link);
    tb_rpc_deinit(&call->rpc);
    free(call);
    if (!tb_list_first(&calls->list))
        calls->emptied(calls);
}

static void move_to_new_connection(call_t *call) {
    TB_LIST_EACH (link, &call->out.messages) {
        outgoing_t *outgoing = TB_OWNER(link, outgoing_t, link);
        grpc_byte_buffer_destroy(outgoing->buffer);
        outgoing->buffer = outgoing->spare;
        outgoing->spare = NULL;
    }
    grpc_metadata_array_destroy(&call->in.headers);
    grpc_metadata_array_destroy(&call->end.trailers);
    grpc_slice_unref(call->end.detail);
    grpc_call_unref(call->handle);
    call->in.headers = call->end.trailers = (grpc_metadata_array){0};
    call->end.detail = grpc_empty_slice();
    call->handle = NULL;
    call->out.has_failed = call->out.has_sent_headers = call->out.has_sent_end = false;
    call->may_move = call->in.has_ended = call->end.has_come = false;

    tb_calls_t *old = call->calls;
    grpc_channel *channel;
    call->calls = old->replace(old, &channel);
    tb_list_remove(&call->link);
    tb_list_append(&call->calls->list, &call->link);
    if (channel)
        start_outgoing(call, channel);
    if (!tb_list_first(&old->list))
        old->emptied(old);
}

static void advance_after_end(call_t *call) {
    const bool is_idle = !call->step.is_pending && !call->out.op.is_pending &&
                         !call->in.op.is_pending && !call->in.headers_op.is_pending;
    if (call->end.status != GRPC_STATUS_UNAVAILABLE || call->end.is_aborted)
        call->may_move = false;
    if (!call->may_move)
        report_end(call);
    if (is_idle && call->may_move)
        move_to_new_connection(call);
    else if (is_idle)
        destroy(call);
}

/* Starts whatever the call can do next. It runs after every operation, and may free the call. */
static void advance(call_t *call) {
    if (call->end.has_come) {
        advance_after_end(call);
        return;
    }
    if (!call->handle || call->end.is_aborted)
        return;
    if (!call->out.op.is_pending && !call->out.has_failed)
        send_next(call);
    /* A server reads no more from a client that has messages to read itself. */
    if (call->rpc.handlers && !call->in.op.is_pending && !call->in.has_ended &&
        !call->rpc.is_paused && !(call->is_server && is_busy(&call->rpc)))
        receive_next(call);
}

static void on_step(tb_grpc_op_t *op, bool ok) {
    (void)ok;
    advance(TB_OWNER(op, call_t, step));
}

/* ---- The transport's functions ---- */

static bool may_send(const call_t *call) {
    return is_open(call) && !call->out.wants_end;
}

static void want_output(call_t *call) {
    call->out.wants_headers = true;
    tb_grpc_op_defer(&call->step);
}

static void set_header(call_t *call, const char *name, const char *value) {
    call->out.header = (grpc_metadata){.key = grpc_slice_from_static_string(name),
                                       .value = grpc_slice_from_copied_string(value)};
    call->out.header_count = 1;
}

static void send_message(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    call_t *call = (call_t *)rpc;
    if (!may_send(call))
        return;
    outgoing_t *outgoing = tb_alloc(sizeof *outgoing);
    outgoing->buffer = tb_grpc_message_pack(message);
    if (call->may_move)
        outgoing->spare = grpc_byte_buffer_copy(outgoing->buffer); /* It shares the bytes. */
    tb_list_append(&call->out.messages, &outgoing->link);
    want_output(call);
}

static void confirm(tb_rpc_t *rpc) {
    call_t *call = (call_t *)rpc;
    if (!may_send(call) || call->out.wants_headers)
        return;
    set_header(call, CONFIRMED_HEADER, "1");
    want_output(call);
}

/* A paused call is not read, so HTTP/2's flow control stops the client. */
static void apply_pause(tb_rpc_t *rpc) {
    call_t *call = (call_t *)rpc;
    if (is_open(call) && !rpc->is_paused)
        tb_grpc_op_defer(&call->step);
}

static size_t unsent_bytes(const call_t *call) {
    size_t bytes = 0;
    TB_LIST_EACH (link, &call->out.messages)
        bytes += grpc_byte_buffer_length(TB_OWNER(link, outgoing_t, link)->buffer);
    return bytes;
}

static void end_output(tb_rpc_t *rpc, grpc_status_code status, tb_str_t detail) {
    call_t *call = (call_t *)rpc;
    if (!may_send(call))
        return;
    call->out.wants_end = true;
    if (call->is_server) {
        detail = tb_utf8_cut(detail, DETAIL_MAX);
        call->end.status = status;
        call->end.detail = grpc_slice_from_copied_buffer(detail.ptr, detail.len);
        tb_client_wait_start(&call->wait, rpc->holder, unsent_bytes(call));
    }
    want_output(call);
}

static void cancel(tb_rpc_t *rpc) {
    abort_call((call_t *)rpc, GRPC_STATUS_CANCELLED, "");
}

/* ---- A connection's calls ---- */

static call_t *add_call(tb_calls_t *calls) {
    static const tb_rpc_transport_t transport = {.send = send_message,
                                                 .confirm = confirm,
                                                 .apply_pause = apply_pause,
                                                 .end_output = end_output,
                                                 .cancel = cancel,
                                                 .is_busy = is_busy};
    call_t *call = tb_alloc(sizeof *call);
    *call = (call_t){.calls = calls,
                     .step.done = on_step,
                     .out.op.done = on_sent,
                     .in = {.op.done = on_received, .headers_op.done = on_headers},
                     .end.op.done = on_end,
                     .upload.refuse = refuse_upload,
                     .wait.expired = on_client_too_slow};
    tb_rpc_init(&call->rpc, &transport);
    tb_list_init(&call->out.messages);
    tb_list_append(&calls->list, &call->link);
    return call;
}

tb_rpc_t *tb_calls_add_incoming(tb_calls_t *calls, grpc_call *handle) {
    call_t *call = add_call(calls);
    call->is_server = true;
    call->handle = handle;
    const grpc_op end = {.op = GRPC_OP_RECV_CLOSE_ON_SERVER,
                         .data.recv_close_on_server = {&call->end.was_cancelled}};
    tb_grpc_start_batch(handle, &end, 1, &call->end.op);
    tb_grpc_op_defer(&call->step);
    return &call->rpc;
}

static void start_outgoing(call_t *call, grpc_channel *channel) {
    call->handle = grpc_channel_create_call(channel, NULL, 0, tb_grpc_queue(),
                                            grpc_slice_from_static_string(call->method), NULL,
                                            gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
    const grpc_op headers = {.op = GRPC_OP_RECV_INITIAL_METADATA,
                             .data.recv_initial_metadata = {&call->in.headers}};
    const grpc_op end = {.op = GRPC_OP_RECV_STATUS_ON_CLIENT,
                         .data.recv_status_on_client = {.trailing_metadata = &call->end.trailers,
                                                        .status = &call->end.status,
                                                        .status_details = &call->end.detail}};
    tb_grpc_start_batch(call->handle, &headers, 1, &call->in.headers_op);
    tb_grpc_start_batch(call->handle, &end, 1, &call->end.op);
    want_output(call);
}

tb_rpc_t *tb_calls_add_outgoing(tb_calls_t *calls, grpc_channel *channel,
                                const tb_call_options_t *options) {
    call_t *call = add_call(calls);
    call->method = options->method;
    call->may_move = channel != NULL;
    if (options->header_name)
        set_header(call, options->header_name, options->header_value);
    if (channel)
        start_outgoing(call, channel);
    return &call->rpc;
}

static bool is_waiting(const call_t *call) {
    return !call->handle && is_open(call);
}

void tb_calls_start(tb_calls_t *calls, grpc_channel *channel) {
    TB_LIST_EACH (link, &calls->list)
        if (is_waiting(TB_OWNER(link, call_t, link)))
            start_outgoing(TB_OWNER(link, call_t, link), channel);
}

void tb_calls_fail(tb_calls_t *calls) {
    TB_LIST_EACH (link, &calls->list)
        if (is_waiting(TB_OWNER(link, call_t, link)))
            abort_call(TB_OWNER(link, call_t, link), GRPC_STATUS_UNAVAILABLE, "");
}

void tb_calls_cancel(tb_calls_t *calls) {
    TB_LIST_EACH (link, &calls->list)
        tb_rpc_cancel(&TB_OWNER(link, call_t, link)->rpc);
}

bool tb_calls_are_sending(const tb_calls_t *calls) {
    TB_LIST_EACH (link, &calls->list) {
        const call_t *call = TB_OWNER(link, call_t, link);
        if (is_open(call) && (is_busy(&call->rpc) || call->out.wants_end))
            return true;
    }
    return false;
}

bool tb_calls_are_writing(const tb_calls_t *calls) {
    TB_LIST_EACH (link, &calls->list) {
        const call_t *call = TB_OWNER(link, call_t, link);
        if (call->out.op.is_pending || is_busy(&call->rpc))
            return true;
    }
    return false;
}
