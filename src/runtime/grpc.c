/* The transport to a controller: one Subscribe call, and a Turn call for each turn. */
#include "core/crypto.h"
#include "core/list.h"
#include "grpc/wire.h"
#include "runtime/transport.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    uint64_t number;
    tb_rpc_t *rpc; /* NULL once the RPC has closed. */
} call_t;

static struct {
    tb_controller_t *controller;
    bool keeps_chats_apart, is_up;
    const tb_runtime_transport_handlers_t *handlers;
    tb_rpc_t *subscription, *unsubscription;
    tb_id_t subscription_id;
    void (*unsubscribed)(void);
    tb_list_t calls;
} connection;

static uint64_t end_call(call_t *call) {
    const uint64_t number = call->number;
    tb_rpc_cancel(call->rpc);
    tb_list_remove(&call->link);
    free(call);
    return number;
}

static void hang_up(void) {
    tb_rpc_cancel(connection.subscription);
    connection.subscription = NULL;
    connection.is_up = false;
    TB_LIST_EACH (link, &connection.calls)
        end_call(TB_OWNER(link, call_t, link));
}

static void give_up(const char *cause) {
    hang_up();
    connection.handlers->rejected(cause);
}

static void give_up_on_bad_message(const char *type) {
    tb_err_t err;
    tb_err_set(&err, "%s sent something that is no %s; check --controller",
               connection.controller->address, type);
    give_up(err.text);
}

/* ---- Turns ---- */

static void on_event(void *call, tb_str_t bytes) {
    tb_pool_t *pool = tb_pool_new();
    tb_event_t event;
    if (!tb_wire_to_event(pool, bytes, &event))
        give_up_on_bad_message("TurnEvent");
    else if (event.type == TB_EVENT_COMPLETE)
        connection.handlers->answered(end_call(call), &event.answer);
    else if (event.type == TB_EVENT_ERROR)
        connection.handlers->failed(end_call(call), &event.error, TB_FAILURE_PLAIN);
    tb_pool_free(pool);
}

/* A turn's final event cancels its RPC, so this runs only if the RPC closed without that event. */
static void on_turn_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    call_t *call = ctx;
    call->rpc = NULL;
    const uint64_t number = end_call(call);
    const tb_err_t why = tb_controller_explain(connection.controller, status, detail);
    const bool is_final = status == GRPC_STATUS_INVALID_ARGUMENT ||
                          status == GRPC_STATUS_FAILED_PRECONDITION ||
                          status == GRPC_STATUS_DATA_LOSS;
    const int32_t code = status == GRPC_STATUS_DATA_LOSS ? 500 : is_final ? 400 : 503;
    if (tb_controller_refused_caller(status, detail))
        give_up(why.text);
    else
        connection.handlers->failed(
            number,
            &(tb_turn_error_t){code, .origin = TB_FROM_TIGHTBEAM, .message = tb_str(why.text)},
            is_final ? TB_FAILURE_FINAL : TB_FAILURE_TEMPORARY);
}

static void send_turn(uint64_t number, const tb_request_t *request) {
    static const tb_rpc_handlers_t handlers = {.message = on_event, .closed = on_turn_closed};
    tb_pool_t *pool = tb_pool_new();
    call_t *call = tb_alloc(sizeof *call);
    call->number = number;
    call->rpc = tb_controller_call(connection.controller, TB_METHOD("Turn"),
                                   tb_wire_from_request(pool, request), &handlers, call);
    tb_list_append(&connection.calls, &call->link);
    tb_pool_free(pool);
}

/* ---- The subscription ---- */

static void on_confirmed(void *unused) {
    (void)unused;
    if (connection.is_up)
        return;
    connection.is_up = true;
    connection.handlers->up();
}

static void on_inbound(void *unused, tb_str_t bytes) {
    /* A message also confirms the subscription, in case a proxy dropped the confirming header. */
    on_confirmed(unused);
    tb_pool_t *pool = tb_pool_new();
    const Pb__InboundMessage *in = tb_wire_unpack(pool, &pb__inbound_message__descriptor, bytes);
    if (in && in->cancel)
        connection.handlers->cancel(tb_wire_str(in->id));
    else if (in)
        connection.handlers->message(&(tb_delivery_t){
            {TB_USER, tb_wire_to_blocks(pool, in->content, in->n_content),
             .block_count = in->n_content},
            .id = tb_wire_str(in->id),
            .conversation = tb_wire_str(in->conversation),
        });
    else
        give_up_on_bad_message("InboundMessage");
    tb_pool_free(pool);
}

/* Also cancels the open turns. Without the subscription, the inbox no longer links those turns
 * to their messages. It links them again when they are resent. */
static void on_unsubscribed(void *unused, grpc_status_code status, tb_str_t detail) {
    (void)unused;
    connection.subscription = NULL;
    const tb_err_t why = tb_controller_explain(connection.controller, status, detail);
    /* If a token that worked has been withdrawn, its file may have the next one. */
    const bool is_final = !connection.is_up && tb_controller_refused_caller(status, detail);
    hang_up();
    if (is_final)
        connection.handlers->rejected(why.text);
    else
        connection.handlers->down(why.text);
}

/* Messages have ids here, so the controller need not know that we are busy. */
static void subscribe(const tb_runtime_transport_handlers_t *handlers, bool is_busy) {
    (void)is_busy;
    static const tb_rpc_handlers_t rpc_handlers = {
        .confirmed = on_confirmed, .message = on_inbound, .closed = on_unsubscribed};
    Pb__SubscribeRequest request = PB__SUBSCRIBE_REQUEST__INIT;
    request.conversations = connection.keeps_chats_apart;
    request.retries = request.cancels = request.documents = true;
    connection.subscription_id = tb_random_id();
    request.subscription_id = tb_wire_bytes(tb_str(connection.subscription_id.hex));
    connection.handlers = handlers;
    connection.subscription = tb_controller_call(connection.controller, TB_METHOD("Subscribe"),
                                                 &request.base, &rpc_handlers, NULL);
}

static void on_unsubscribe_closed(void *unused, grpc_status_code status, tb_str_t detail) {
    (void)unused, (void)status, (void)detail;
    connection.unsubscription = NULL;
    connection.unsubscribed();
}

static void unsubscribe(void (*done)(void)) {
    static const tb_rpc_handlers_t handlers = {.closed = on_unsubscribe_closed};
    Pb__UnsubscribeRequest request = PB__UNSUBSCRIBE_REQUEST__INIT;
    request.subscription_id = tb_wire_bytes(tb_str(connection.subscription_id.hex));
    connection.unsubscribed = done;
    connection.unsubscription = tb_controller_call(connection.controller, TB_METHOD("Unsubscribe"),
                                                   &request.base, &handlers, NULL);
}

static void close_all(void) {
    tb_rpc_cancel(connection.unsubscription);
    connection.unsubscription = NULL;
    hang_up();
}

const tb_runtime_transport_t *tb_runtime_grpc_transport(tb_controller_t *controller,
                                                        bool keeps_chats_apart) {
    static const tb_runtime_transport_t transport = {
        .peer = "the controller",
        /* Enough retries to outlast a controller's drain, during which every turn is refused. */
        .refusals_max = 600,
        .connect = subscribe,
        .turn = send_turn,
        .unsubscribe = unsubscribe,
        .close = close_all,
    };
    connection.controller = controller;
    connection.keeps_chats_apart = keeps_chats_apart;
    tb_list_init(&connection.calls);
    return &transport;
}
