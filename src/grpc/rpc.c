#include "grpc/rpc_setup.h"

#include "core/log.h"
#include "core/loop.h"
#include "grpc/queue.h"

#include <grpc/byte_buffer.h>
#include <grpc/byte_buffer_reader.h>
#include <stdlib.h>

#define UNREAD_MAX (256 * TB_MIB)
#define CONFIRMED_HEADER "tightbeam-confirmed"

typedef struct {
    tb_link_t link;
    grpc_byte_buffer *bytes;
} outgoing_t;

/* Lives until it has been given up and gRPC has finished every operation. */
struct tb_rpc {
    tb_link_t link;
    grpc_call *call;
    bool is_server;
    const tb_rpc_handlers_t *handlers;
    void *ctx;
    bool given_up;
    tb_timer_t *deadline;

    tb_op_t reading;
    grpc_byte_buffer *incoming;
    bool headers_read;
    bool input_ended;

    tb_op_t writing;
    grpc_byte_buffer *leaving;
    size_t leaving_len; /* gRPC empties the buffer as soon as it is given it. */
    tb_list_t outgoing;
    size_t unread; /* The bytes that were left to send when it was given up. */
    bool headers_sent;
    bool ending; /* The status or the half-close follows what is in `outgoing`. */

    tb_op_t closing;
    int cancelled;
    grpc_status_code status;
    grpc_slice detail;
    grpc_metadata header;
    grpc_metadata_array peer_headers, peer_trailers;
};

static tb_list_t all = {{&all.ends, &all.ends}};
static size_t all_unread;

tb_str_t tb_slice_str(const grpc_slice *slice) {
    return (tb_str_t){(const char *)GRPC_SLICE_START_PTR(*slice), GRPC_SLICE_LENGTH(*slice)};
}

tb_str_t tb_header_find(const grpc_metadata_array *headers, const char *name) {
    for (size_t i = 0; i < headers->count; i++)
        if (tb_str_is(tb_slice_str(&headers->metadata[i].key), name))
            return tb_slice_str(&headers->metadata[i].value);
    return TB_STR("");
}

void tb_put_target(tb_buf_t *out, const tb_address_t *address) {
    if (address->is_unix)
        tb_buf_puts(out, "unix:");
    for (size_t i = 0; i < address->place.len; i++) {
        const tb_str_t byte = {address->place.ptr + i, 1};
        if (!address->is_unix || tb_str_is_word(byte, "/._-"))
            tb_buf_add(out, byte);
        else
            tb_buf_printf(out, "%%%02X", (unsigned char)*byte.ptr);
    }
    tb_buf_add(out, TB_STR("\0"));
}

static void start(tb_rpc_t *rpc, const grpc_op *ops, size_t count, tb_op_t *op,
                  tb_op_done_t *done) {
    const grpc_call_error error =
        grpc_call_start_batch(rpc->call, ops, count, tb_queue_tag(op, done), NULL);
    if (error != GRPC_CALL_OK)
        tb_die("gRPC refused an operation: %s", grpc_call_error_to_string(error));
}

static grpc_byte_buffer *take_outgoing(tb_rpc_t *rpc) {
    tb_link_t *link = tb_list_first(&rpc->outgoing);
    if (!link)
        return NULL;
    tb_list_remove(link);
    outgoing_t *outgoing = TB_OWNER(link, outgoing_t, link);
    grpc_byte_buffer *bytes = outgoing->bytes;
    free(outgoing);
    return bytes;
}

static void destroy(tb_rpc_t *rpc) {
    for (grpc_byte_buffer *bytes; (bytes = take_outgoing(rpc));)
        grpc_byte_buffer_destroy(bytes);
    all_unread -= rpc->unread;
    tb_list_remove(&rpc->link);
    tb_timer_free(rpc->deadline);
    grpc_slice_unref(rpc->detail);
    grpc_slice_unref(rpc->header.value);
    grpc_metadata_array_destroy(&rpc->peer_headers);
    grpc_metadata_array_destroy(&rpc->peer_trailers);
    grpc_call_unref(rpc->call);
    free(rpc);
}

static tb_op_done_t on_headers, on_read, on_written;

static void read_next(tb_rpc_t *rpc) {
    const bool held_back = rpc->is_server && (rpc->writing.done || !rpc->closing.done);
    if (rpc->given_up || rpc->reading.done || rpc->input_ended || held_back)
        return;
    const grpc_op ops[] = {
        {.op = GRPC_OP_RECV_MESSAGE, .data.recv_message.recv_message = &rpc->incoming},
        {.op = GRPC_OP_RECV_INITIAL_METADATA,
         .data.recv_initial_metadata.recv_initial_metadata = &rpc->peer_headers},
    };
    if (!rpc->headers_read && rpc->handlers->confirmed)
        start(rpc, ops + 1, 1, &rpc->reading, on_headers);
    else
        start(rpc, ops, rpc->headers_read ? 1 : 2, &rpc->reading, on_read);
    rpc->headers_read = true;
}

static grpc_op ending_op(tb_rpc_t *rpc) {
    if (!rpc->is_server)
        return (grpc_op){.op = GRPC_OP_SEND_CLOSE_FROM_CLIENT};
    return (grpc_op){
        .op = GRPC_OP_SEND_STATUS_FROM_SERVER,
        .data.send_status_from_server = {.status = rpc->status, .status_details = &rpc->detail}};
}

static void write_next(tb_rpc_t *rpc) {
    if (rpc->writing.done || (!tb_list_first(&rpc->outgoing) && !rpc->ending))
        return;
    grpc_op ops[3];
    size_t count = 0;
    if (!rpc->headers_sent)
        ops[count++] = (grpc_op){.op = GRPC_OP_SEND_INITIAL_METADATA};
    rpc->headers_sent = true;
    rpc->leaving = take_outgoing(rpc);
    rpc->leaving_len = rpc->leaving ? grpc_byte_buffer_length(rpc->leaving) : 0;
    if (rpc->leaving)
        ops[count++] =
            (grpc_op){.op = GRPC_OP_SEND_MESSAGE, .data.send_message.send_message = rpc->leaving};
    if (rpc->ending && !tb_list_first(&rpc->outgoing)) {
        ops[count++] = ending_op(rpc);
        rpc->ending = false;
    }
    start(rpc, ops, count, &rpc->writing, on_written);
}

/* Runs after each completion. */
static void advance(tb_rpc_t *rpc) {
    read_next(rpc);
    if (rpc->closing.done || rpc->reading.done)
        return;
    if (!rpc->given_up) {
        rpc->given_up = true;
        rpc->handlers->closed(rpc->ctx, rpc->status, tb_slice_str(&rpc->detail));
    }
    if (!rpc->writing.done)
        destroy(rpc);
}

static void deliver(tb_rpc_t *rpc, grpc_byte_buffer *message) {
    grpc_byte_buffer_reader reader;
    if (!rpc->handlers->message || !grpc_byte_buffer_reader_init(&reader, message))
        return;
    const grpc_slice bytes = grpc_byte_buffer_reader_readall(&reader);
    grpc_byte_buffer_reader_destroy(&reader);
    rpc->handlers->message(rpc->ctx, tb_slice_str(&bytes));
    grpc_slice_unref(bytes);
}

static void on_headers(tb_op_t *op, bool ok) {
    tb_rpc_t *rpc = TB_OWNER(op, tb_rpc_t, reading);
    if (ok && !rpc->given_up && tb_header_find(&rpc->peer_headers, CONFIRMED_HEADER).len > 0)
        rpc->handlers->confirmed(rpc->ctx);
    advance(rpc);
}

static void on_read(tb_op_t *op, bool ok) {
    tb_rpc_t *rpc = TB_OWNER(op, tb_rpc_t, reading);
    grpc_byte_buffer *message = rpc->incoming;
    rpc->incoming = NULL;
    rpc->input_ended = !ok || !message;
    if (!rpc->given_up && !rpc->input_ended) {
        if (rpc->deadline)
            tb_timer_clear(rpc->deadline);
        deliver(rpc, message);
    } else if (!rpc->given_up && ok && rpc->handlers->input_ended) {
        rpc->handlers->input_ended(rpc->ctx);
    }
    grpc_byte_buffer_destroy(message);
    advance(rpc);
}

static void on_written(tb_op_t *op, bool ok) {
    tb_rpc_t *rpc = TB_OWNER(op, tb_rpc_t, writing);
    grpc_byte_buffer_destroy(rpc->leaving);
    rpc->leaving = NULL;
    if (ok)
        write_next(rpc);
    if (ok && !rpc->writing.done && !rpc->given_up && rpc->handlers->writable)
        rpc->handlers->writable(rpc->ctx);
    advance(rpc);
}

static void on_closed(tb_op_t *op, bool ok) {
    (void)ok;
    advance(TB_OWNER(op, tb_rpc_t, closing));
}

static tb_rpc_t *new_rpc(grpc_call *call) {
    tb_rpc_t *rpc = tb_alloc(sizeof *rpc);
    rpc->call = call;
    rpc->status = GRPC_STATUS_CANCELLED;
    rpc->detail = rpc->header.value = grpc_empty_slice();
    tb_list_init(&rpc->outgoing);
    tb_list_append(&all, &rpc->link);
    return rpc;
}

tb_rpc_t *tb_rpc_new_server(grpc_call *call) {
    tb_rpc_t *rpc = new_rpc(call);
    rpc->is_server = rpc->headers_read = true;
    const grpc_op op = {.op = GRPC_OP_RECV_CLOSE_ON_SERVER,
                        .data.recv_close_on_server.cancelled = &rpc->cancelled};
    start(rpc, &op, 1, &rpc->closing, on_closed);
    return rpc;
}

tb_rpc_t *tb_rpc_new_client(grpc_call *call, const grpc_metadata *header, uint32_t flags) {
    tb_rpc_t *rpc = new_rpc(call);
    rpc->headers_sent = true;
    if (header)
        rpc->header = *header;
    const grpc_op ops[] = {
        {.op = GRPC_OP_SEND_INITIAL_METADATA,
         .flags = flags,
         .data.send_initial_metadata = {.count = header != NULL, .metadata = &rpc->header}},
        {.op = GRPC_OP_RECV_STATUS_ON_CLIENT,
         .data.recv_status_on_client = {.trailing_metadata = &rpc->peer_trailers,
                                        .status = &rpc->status,
                                        .status_details = &rpc->detail}},
    };
    start(rpc, ops, TB_COUNT(ops), &rpc->closing, on_closed);
    return rpc;
}

void tb_rpc_read(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx) {
    rpc->handlers = handlers;
    rpc->ctx = ctx;
    read_next(rpc);
}

static void on_deadline(void *ctx) {
    const tb_rpc_t *rpc = ctx;
    grpc_call_cancel_with_status(rpc->call, GRPC_STATUS_DEADLINE_EXCEEDED,
                                 "the client took too long to send or to read", NULL);
}

void tb_rpc_expect(tb_rpc_t *rpc, tb_ms_t limit) {
    if (!rpc->deadline)
        rpc->deadline = tb_timer_new(on_deadline, rpc);
    tb_timer_set(rpc->deadline, limit);
}

bool tb_rpc_busy(const tb_rpc_t *rpc) {
    return rpc->writing.done != NULL;
}

static void add_outgoing(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    grpc_slice packed = grpc_slice_malloc(protobuf_c_message_get_packed_size(message));
    protobuf_c_message_pack(message, GRPC_SLICE_START_PTR(packed));
    outgoing_t *outgoing = tb_alloc(sizeof *outgoing);
    outgoing->bytes = grpc_raw_byte_buffer_create(&packed, 1);
    grpc_slice_unref(packed);
    tb_list_append(&rpc->outgoing, &outgoing->link);
}

void tb_rpc_send(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    add_outgoing(rpc, message);
    write_next(rpc);
}

void tb_rpc_confirm(tb_rpc_t *rpc) {
    rpc->header.key = grpc_slice_from_static_string(CONFIRMED_HEADER);
    rpc->header.value = grpc_slice_from_static_string("1");
    rpc->headers_sent = true;
    const grpc_op op = {.op = GRPC_OP_SEND_INITIAL_METADATA,
                        .data.send_initial_metadata = {.count = 1, .metadata = &rpc->header}};
    start(rpc, &op, 1, &rpc->writing, on_written);
}

void tb_rpc_send_last(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    rpc->ending = true;
    tb_rpc_send(rpc, message);
}

/* Nothing else counts what a call holds once it has been given up. */
static void count_unread(tb_rpc_t *rpc) {
    rpc->unread = rpc->leaving ? rpc->leaving_len : 0;
    TB_LIST_EACH (link, &rpc->outgoing)
        rpc->unread += grpc_byte_buffer_length(TB_OWNER(link, outgoing_t, link)->bytes);
    all_unread += rpc->unread;
    for (tb_link_t *link = tb_list_first(&all); link && all_unread - rpc->unread > UNREAD_MAX;
         link = tb_list_next(&all, link)) {
        tb_rpc_t *oldest = TB_OWNER(link, tb_rpc_t, link);
        if (oldest == rpc || oldest->unread == 0)
            continue;
        on_deadline(oldest);
        all_unread -= oldest->unread;
        oldest->unread = 0;
    }
}

static void end(tb_rpc_t *rpc, grpc_status_code status) {
    rpc->status = status;
    rpc->ending = rpc->given_up = true;
    tb_rpc_expect(rpc, TB_FLUSH_LIMIT);
    count_unread(rpc);
    write_next(rpc);
}

void tb_rpc_finish(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    if (message)
        add_outgoing(rpc, message);
    end(rpc, GRPC_STATUS_OK);
}

void tb_rpc_refuse(tb_rpc_t *rpc, grpc_status_code status, const char *detail) {
    rpc->detail = grpc_slice_from_copied_string(detail);
    end(rpc, status);
}

void tb_rpc_cancel(tb_rpc_t *rpc) {
    if (!rpc)
        return;
    rpc->given_up = true;
    grpc_call_cancel(rpc->call, NULL);
}

bool tb_rpc_all_flushed(void) {
    TB_LIST_EACH (link, &all) {
        const tb_rpc_t *rpc = TB_OWNER(link, tb_rpc_t, link);
        if (rpc->writing.done)
            return false;
    }
    return true;
}

void tb_rpc_cancel_all(void) {
    TB_LIST_EACH (link, &all)
        tb_rpc_cancel(TB_OWNER(link, tb_rpc_t, link));
}
