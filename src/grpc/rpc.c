#include "grpc/rpc.h"

#include "grpc/transport.h"

static size_t call_count;

/* ---- For the call's owner ---- */

void tb_rpc_limit(tb_rpc_t *rpc, size_t message_max) {
    rpc->message_max = message_max;
}

bool tb_rpc_busy(const tb_rpc_t *rpc) {
    return rpc->transport->is_busy(rpc);
}

void tb_rpc_send(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    rpc->transport->send(rpc, message);
}

void tb_rpc_confirm(tb_rpc_t *rpc) {
    rpc->transport->confirm(rpc);
}

void tb_rpc_pause(tb_rpc_t *rpc, bool is_paused) {
    if (rpc->is_paused == is_paused)
        return;
    rpc->is_paused = is_paused;
    rpc->transport->apply_pause(rpc);
}

void tb_rpc_set_from_job(tb_rpc_t *rpc, bool is_from_job) {
    rpc->is_from_job = is_from_job;
}

void tb_rpc_advise_retry(tb_rpc_t *rpc, tb_ms_t wait) {
    rpc->retry_after_seconds = (unsigned)((wait + TB_SECOND - 1) / TB_SECOND);
}

void tb_rpc_send_last(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    tb_rpc_send(rpc, message);
    rpc->transport->end_output(rpc, GRPC_STATUS_OK, TB_STR(""));
}

void tb_rpc_finish(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    if (message)
        tb_rpc_send(rpc, message);
    tb_rpc_refuse(rpc, GRPC_STATUS_OK, "");
}

void tb_rpc_refuse(tb_rpc_t *rpc, grpc_status_code status, const char *detail) {
    rpc->handlers = NULL;
    rpc->transport->end_output(rpc, status, tb_str(detail));
}

void tb_rpc_cancel(tb_rpc_t *rpc) {
    if (!rpc)
        return;
    rpc->handlers = NULL;
    rpc->transport->cancel(rpc);
}

/* ---- For the transport ---- */

void tb_rpc_init(tb_rpc_t *rpc, const tb_rpc_transport_t *transport) {
    *rpc = (tb_rpc_t){.transport = transport, .message_max = TB_SMALL_MESSAGE_MAX};
    call_count++;
}

void tb_rpc_deinit(tb_rpc_t *rpc) {
    rpc->transport = NULL;
    tb_holding_drop(&rpc->holding);
    call_count--;
}

size_t tb_rpc_count(void) {
    return call_count;
}

bool tb_rpc_takes(const tb_rpc_t *rpc, size_t len, tb_err_t *err) {
    return len <= rpc->message_max ||
           tb_fail(err, "a message is longer than this call's limit of %zu bytes; send less",
                   rpc->message_max);
}

void tb_rpc_on_confirmed(tb_rpc_t *rpc) {
    if (rpc->handlers && rpc->handlers->confirmed)
        rpc->handlers->confirmed(rpc->ctx);
}

void tb_rpc_on_message(tb_rpc_t *rpc, tb_str_t bytes) {
    if (rpc->handlers && rpc->handlers->message)
        rpc->handlers->message(rpc->ctx, bytes);
}

void tb_rpc_on_input_ended(tb_rpc_t *rpc) {
    if (rpc->handlers && rpc->handlers->input_ended)
        rpc->handlers->input_ended(rpc->ctx);
}

void tb_rpc_on_writable(tb_rpc_t *rpc) {
    if (rpc->handlers && rpc->handlers->writable)
        rpc->handlers->writable(rpc->ctx);
}

void tb_rpc_on_closed(tb_rpc_t *rpc, grpc_status_code status, tb_str_t detail) {
    const tb_rpc_handlers_t *handlers = rpc->handlers;
    rpc->handlers = NULL;
    if (handlers)
        handlers->closed(rpc->ctx, status, detail);
}
