#include "grpc/inbox_service.h"

#include "core/loop.h"
#include "grpc/service.h"
#include "grpc/wire.h"
#include "history/limits.h"
#include "history/pdf.h"
#include "net/token.h"

#include <stdlib.h>

/* How long a subscription may outlast its token while its agent has a message to answer. */
#define EXPIRY_GRACE (600 * TB_SECOND)
#define EXPIRED_TEXT                                                                               \
    "the subscription's token has expired; read its file again, and subscribe again"

/* A call of any of the methods. It is freed as soon as its RPC has been given up or has closed. */
typedef struct {
    tb_engine_t *engine;
    tb_rpc_t *rpc;
    char client[TB_CLIENT_NAME_SIZE];
    tb_credential_t credential;
    tb_timer_t *expiry;     /* Of a subscription whose token expires. */
    bool has_outside_token; /* One that no configuration lists. */
    bool has_exec_token;    /* Which ends with its command. */
    bool is_subscribed;
    tb_link_t link; /* In `subscriptions`. */
    bool takes_documents;
    tb_subscription_t subscription;
    tb_cancel_waiter_t waiter; /* Of an Unsubscribe. */
    bool is_unsubscribing;
    tb_channel_stream_t stream;
} call_t;

static tb_list_t subscriptions = {{&subscriptions.ends, &subscriptions.ends}};

static void release(call_t *call) {
    if (call->is_subscribed) {
        tb_log(TB_INFO, "an agent's subscription has ended");
        tb_list_remove(&call->link);
        tb_inbox_proxy_unsubscribe(tb_engine_inbox_proxy(call->engine), &call->subscription);
    }
    tb_cancel_waiter_leave(&call->waiter);
    tb_channel_stream_disconnect(&call->stream);
    tb_timer_free(call->expiry);
    free(call);
}

static void refuse(call_t *call, tb_status_t status, const char *cause) {
    tb_service_refuse(call->rpc, status, cause);
    release(call);
}

static void on_closed(void *call, grpc_status_code status, tb_str_t detail) {
    (void)status, (void)detail;
    release(call);
}

static void accept_call(tb_engine_t *engine, const tb_incoming_t *incoming,
                        const tb_rpc_handlers_t *handlers) {
    call_t *call = tb_alloc(sizeof *call);
    call->engine = engine;
    call->rpc = incoming->rpc;
    tb_str_copy(call->client, sizeof call->client, incoming->client);
    const tb_conf_t *conf = tb_engine_conf(engine);
    call->credential =
        tb_access_credential(tb_engine_access(engine), tb_bearer_token(incoming->authorization));
    call->has_outside_token =
        conf->has_clients && !tb_conf_client_with_token(conf, &call->credential.key);
    call->has_exec_token = tb_access_exec_token(tb_engine_access(engine), &call->credential.key);
    tb_server_accept(call->rpc, handlers, call);
}

/* ---- Subscribe ---- */

static void deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    call_t *call = TB_OWNER(subscriber, call_t, subscription.subscriber);
    tb_pool_t *pool = tb_pool_new();
    Pb__InboundMessage out = PB__INBOUND_MESSAGE__INIT;
    tb_message_t msg = message->msg;
    if (!call->takes_documents)
        tb_pdf_leave_out(pool, &msg, TB_PDF_AGENT_NOTE);
    out.content = tb_wire_from_blocks(pool, &msg, &out.n_content);
    out.sender = tb_wire_bytes(message->sender);
    out.id = tb_wire_bytes(tb_str(message->id.hex));
    out.conversation = tb_wire_bytes(tb_conversation_id_name(tb_str(message->conversation)));
    tb_rpc_send(call->rpc, &out.base);
    tb_pool_free(pool);
}

static void tell_cancel(tb_subscriber_t *subscriber, const tb_id_t *message_id) {
    Pb__InboundMessage out = PB__INBOUND_MESSAGE__INIT;
    out.id = tb_wire_bytes(tb_str(message_id->hex));
    out.cancel = true;
    tb_rpc_send(TB_OWNER(subscriber, call_t, subscription.subscriber)->rpc, &out.base);
}

static bool has_lost_access(const call_t *call, const tb_conf_t *conf) {
    const tb_client_conf_t *client = tb_conf_client(conf, tb_str(call->client));
    if (call->has_exec_token)
        return !client ||
               !tb_access_exec_token(tb_engine_access(call->engine), &call->credential.key);
    return !client || (conf->has_clients && !call->has_outside_token &&
                       tb_conf_client_with_token(conf, &call->credential.key) != client);
}

static void refuse_withdrawn_token(call_t *call) {
    tb_rpc_refuse(call->rpc, GRPC_STATUS_UNAUTHENTICATED,
                  TB_BAD_TOKEN_TEXT
                  ", since it has been withdrawn; subscribe again with a new one");
    release(call);
}

void tb_inbox_service_reload(const tb_conf_t *conf) {
    TB_LIST_EACH (link, &subscriptions) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (!has_lost_access(call, conf))
            continue;
        tb_inbox_proxy_note_clean_stop(tb_engine_inbox_proxy(call->engine), &call->subscription);
        refuse_withdrawn_token(call);
    }
}

/* With UNAVAILABLE, so that the agent comes back with its next token. It may finish its work first,
 * since the end of a subscription would have that work begin again. */
static void on_expiry(void *ctx) {
    call_t *call = ctx;
    tb_inbox_proxy_t *proxy = tb_engine_inbox_proxy(call->engine);
    const tb_ms_t left = call->credential.not_after - tb_clock_utc();
    if (left > 0 ||
        (-left < EXPIRY_GRACE && tb_inbox_proxy_waits_for(proxy, &call->subscription))) {
        tb_timer_set(call->expiry, left > 0 ? left : TB_SECOND);
        return;
    }
    tb_inbox_proxy_note_clean_stop(proxy, &call->subscription);
    refuse(call, TB_STATUS_UNAVAILABLE, EXPIRED_TEXT);
}

bool tb_inbox_service_move_subscribers(void) {
    TB_LIST_EACH (link, &subscriptions) {
        call_t *call = TB_OWNER(link, call_t, link);
        tb_inbox_proxy_t *proxy = tb_engine_inbox_proxy(call->engine);
        if (tb_inbox_proxy_waits_for(proxy, &call->subscription))
            continue;
        /* A message may be on its way here from the replica that runs the inbox. */
        tb_inbox_proxy_note_clean_stop(proxy, &call->subscription);
        refuse(call, TB_STATUS_UNAVAILABLE, "this replica is stopping; subscribe again");
    }
    return tb_list_first(&subscriptions) != NULL;
}

static const char *pause_of(const call_t *call) {
    return tb_pauses_obstacle(tb_engine_pauses(call->engine), tb_str(call->client));
}

void tb_inbox_service_end_paused(void) {
    TB_LIST_EACH (link, &subscriptions) {
        call_t *call = TB_OWNER(link, call_t, link);
        if (!pause_of(call))
            continue;
        /* The replica that runs the inbox may not know of the pause yet. */
        tb_inbox_proxy_note_clean_stop(tb_engine_inbox_proxy(call->engine), &call->subscription);
        refuse(call, TB_STATUS_PAUSED, pause_of(call));
    }
}

static void end_subscription(tb_subscription_t *subscription) {
    call_t *call = TB_OWNER(subscription, call_t, subscription);
    tb_rpc_finish(call->rpc, NULL);
    release(call);
}

static void on_subscribe(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    if (call->is_subscribed)
        return;
    tb_pool_t *pool = tb_pool_new();
    const Pb__SubscribeRequest *request =
        tb_wire_unpack(pool, &pb__subscribe_request__descriptor, bytes);
    if (!request) {
        refuse(call, TB_STATUS_INVALID, "send one SubscribeRequest");
    } else if (!tb_str_copy(call->subscription.id, sizeof call->subscription.id,
                            tb_wire_str(request->subscription_id))) {
        refuse(call, TB_STATUS_INVALID,
               "subscription_id is longer than " TB_TEXT_OF(
                   TB_SUBSCRIPTION_ID_MAX) " bytes; shorten it");
    } else if (has_lost_access(call, tb_engine_conf(call->engine))) {
        refuse_withdrawn_token(call);
    } else if (tb_clock_utc() >= call->credential.not_after) {
        refuse(call, TB_STATUS_UNAVAILABLE, EXPIRED_TEXT);
    } else if (pause_of(call)) {
        refuse(call, TB_STATUS_PAUSED, pause_of(call));
    } else if (tb_engine_is_draining(call->engine)) {
        refuse(call, TB_STATUS_UNAVAILABLE,
               "the controller is stopping; try again once it is back");
    } else {
        call->is_subscribed = true;
        call->takes_documents = request->documents;
        tb_list_append(&subscriptions, &call->link);
        tb_subscriber_t *subscriber = &call->subscription.subscriber;
        *subscriber = (tb_subscriber_t){.deliver = deliver,
                                        .cancel = request->cancels ? tell_cancel : NULL,
                                        .keeps_chats_apart = request->conversations,
                                        .retries = request->retries};
        memcpy(subscriber->client, call->client, sizeof call->client);
        call->subscription.end = end_subscription;
        if (call->credential.not_after != TB_NEVER) {
            call->expiry = tb_timer_new(on_expiry, call);
            tb_timer_set(call->expiry, call->credential.not_after - tb_clock_utc());
        }
        tb_rpc_confirm(call->rpc);
        tb_inbox_proxy_subscribe(tb_engine_inbox_proxy(call->engine), &call->subscription);
        tb_log(TB_INFO, "an agent has subscribed");
    }
    tb_pool_free(pool);
}

static void on_subscribe_ended(void *call) {
    if (!((call_t *)call)->is_subscribed)
        refuse(call, TB_STATUS_INVALID, "send one SubscribeRequest");
}

static void open_subscribe(void *engine, const tb_incoming_t *incoming) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_subscribe, .input_ended = on_subscribe_ended, .closed = on_closed};
    accept_call(engine, incoming, &handlers);
}

/* ---- Unsubscribe ---- */

static void on_unsubscribe_ended(void *call) {
    if (!((call_t *)call)->is_unsubscribing)
        refuse(call, TB_STATUS_INVALID, "send one UnsubscribeRequest");
}

static void on_unsubscribed(tb_cancel_waiter_t *waiter, bool was_running, const char *failure) {
    (void)was_running, (void)failure;
    call_t *call = TB_OWNER(waiter, call_t, waiter);
    const Pb__UnsubscribeResponse response = PB__UNSUBSCRIBE_RESPONSE__INIT;
    tb_rpc_finish(call->rpc, &response.base);
    release(call);
}

static void on_unsubscribe(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    if (call->is_unsubscribing)
        return;
    tb_pool_t *pool = tb_pool_new();
    const Pb__UnsubscribeRequest *request =
        tb_wire_unpack(pool, &pb__unsubscribe_request__descriptor, bytes);
    if (request) {
        call->is_unsubscribing = true;
        call->waiter.done = on_unsubscribed;
        tb_inbox_proxy_end_subscription(tb_engine_inbox_proxy(call->engine), call->client,
                                        tb_wire_str(request->subscription_id), &call->waiter);
    } else {
        on_unsubscribe_ended(call);
    }
    tb_pool_free(pool);
}

static void open_unsubscribe(void *engine, const tb_incoming_t *incoming) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_unsubscribe, .input_ended = on_unsubscribe_ended, .closed = on_closed};
    accept_call(engine, incoming, &handlers);
}

/* ---- ChannelStream: to the Job ---- */

#define TELL(stream, kind, member, part)                                                           \
    tell(stream,                                                                                   \
         &(Pb__ChannelOutbound){PROTOBUF_C_MESSAGE_INIT(&pb__channel_outbound__descriptor),        \
                                PB__CHANNEL_OUTBOUND__COMMAND_##kind,                              \
                                {.member = (part)}})

static void tell(tb_channel_stream_t *stream, const Pb__ChannelOutbound *message) {
    tb_rpc_send(TB_OWNER(stream, call_t, stream)->rpc, &message->base);
}

static Pb__ChannelAck ack_of(tb_message_ref_t ref) {
    Pb__ChannelAck ack = PB__CHANNEL_ACK__INIT;
    ack.chat = tb_wire_bytes(ref.chat);
    ack.message_id = tb_wire_bytes(ref.message_id);
    return ack;
}

static void tell_welcome(tb_channel_stream_t *stream, const tb_message_ref_t *last, size_t count,
                         const tb_allow_list_t *people) {
    tb_pool_t *pool = tb_pool_new();
    Pb__ChannelWelcome welcome = PB__CHANNEL_WELCOME__INIT;
    welcome.last = TB_NEW(pool, Pb__ChannelAck *, welcome.n_last = count);
    for (size_t i = 0; i < count; i++)
        *(welcome.last[i] = TB_NEW(pool, Pb__ChannelAck, 1)) = ack_of(last[i]);
    welcome.stores_progress = true;
    welcome.limited = people->is_limited;
    welcome.allow_from = TB_NEW(pool, ProtobufCBinaryData, welcome.n_allow_from = people->count);
    for (size_t i = 0; i < people->count; i++)
        welcome.allow_from[i] = tb_wire_bytes(tb_str(people->ids[i]));
    TELL(stream, WELCOME, welcome, &welcome);
    tb_pool_free(pool);
}

static void tell_ack(tb_channel_stream_t *stream, tb_message_ref_t ref) {
    Pb__ChannelAck ack = ack_of(ref);
    TELL(stream, ACK, ack, &ack);
}

static void tell_working(tb_channel_stream_t *stream, tb_message_ref_t ref, bool is_working) {
    Pb__ChannelWorking working = PB__CHANNEL_WORKING__INIT;
    working.chat = tb_wire_bytes(ref.chat);
    working.message_id = tb_wire_bytes(ref.message_id);
    working.working = is_working;
    TELL(stream, WORKING, working, &working);
}

static void tell_send(tb_channel_stream_t *stream, const tb_outgoing_reply_t *reply) {
    tb_pool_t *pool = tb_pool_new();
    Pb__ChannelSend send = PB__CHANNEL_SEND__INIT;
    tb_block_t block = {TB_TEXT, .data = reply->text};
    send.content = tb_wire_from_blocks(pool, &(tb_message_t){.blocks = &block, .block_count = 1},
                                       &send.n_content);
    send.chat = tb_wire_bytes(reply->ref.chat);
    send.message_id = tb_wire_bytes(reply->ref.message_id);
    send.id = tb_wire_bytes(reply->id);
    send.posted_parts = reply->posted_parts;
    TELL(stream, SEND_MESSAGE, send_message, &send);
    tb_pool_free(pool);
}

static void tell_hand_over(tb_channel_stream_t *stream) {
    Pb__ChannelHandOver hand_over = PB__CHANNEL_HAND_OVER__INIT;
    TELL(stream, HAND_OVER, hand_over, &hand_over);
}

static void close_stream(tb_channel_stream_t *stream, tb_status_t status, const char *cause) {
    refuse(TB_OWNER(stream, call_t, stream), status, cause);
}

/* ---- ChannelStream: from the Job ---- */

static void take_register(call_t *call, const Pb__ChannelRegister *request) {
    call->stream = (tb_channel_stream_t){.welcome = tell_welcome,
                                         .ack = tell_ack,
                                         .working = tell_working,
                                         .send = tell_send,
                                         .close = close_stream,
                                         .hand_over = request->hands_over ? tell_hand_over : NULL};
    /* A Job that is refused is read no further. */
    tb_rpc_limit(call->rpc, TB_REQUEST_MAX);
    tb_channels_connect(tb_engine_channels(call->engine), tb_wire_str(request->channel_type),
                        tb_wire_str(request->channel_name), tb_wire_str(request->job_id),
                        &call->stream);
}

static void take_message(call_t *call, const Pb__ChannelMessage *message, tb_pool_t *pool) {
    const tb_message_t msg = {
        TB_USER, .blocks = tb_wire_to_blocks(pool, message->content, message->n_content),
        .block_count = message->n_content};
    tb_channels_receive(
        tb_engine_channels(call->engine), &call->stream,
        (tb_message_ref_t){tb_wire_str(message->chat), tb_wire_str(message->message_id)},
        tb_wire_str(message->sender), &msg);
}

/* An event of a later version is passed over. */
static void on_inbound(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    tb_pool_t *pool = tb_pool_new();
    const Pb__ChannelInbound *in = tb_wire_unpack(pool, &pb__channel_inbound__descriptor, bytes);
    const bool is_register = in && in->event_case == PB__CHANNEL_INBOUND__EVENT_REGISTER;
    if (!in || is_register == (call->stream.job != NULL))
        refuse(call, TB_STATUS_INVALID,
               "send ChannelInbound messages, of which only the first is register");
    else if (is_register)
        take_register(call, in->register_);
    else if (in->event_case == PB__CHANNEL_INBOUND__EVENT_USER_MESSAGE)
        take_message(call, in->user_message, pool);
    else if (in->event_case == PB__CHANNEL_INBOUND__EVENT_SENT)
        tb_channels_reply_sent(tb_engine_channels(call->engine), &call->stream,
                               tb_wire_str(in->sent->id), tb_wire_str(in->sent->error));
    else if (in->event_case == PB__CHANNEL_INBOUND__EVENT_PROGRESS)
        tb_channels_reply_progress(tb_engine_channels(call->engine), &call->stream,
                                   tb_wire_str(in->progress->id), in->progress->posted_parts);
    else if (in->event_case == PB__CHANNEL_INBOUND__EVENT_STATUS)
        tb_channel_stream_status(&call->stream, in->status->online, tb_wire_str(in->status->error));
    tb_pool_free(pool);
}

static void on_inbound_ended(void *ctx) {
    call_t *call = ctx;
    tb_rpc_finish(call->rpc, NULL);
    release(call);
}

static void open_channel_stream(void *engine, const tb_incoming_t *incoming) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_inbound, .input_ended = on_inbound_ended, .closed = on_closed};
    accept_call(engine, incoming, &handlers);
}

void tb_inbox_service_add(tb_server_t *server, tb_engine_t *engine) {
    static const tb_method_t methods[] = {
        {.path = TB_METHOD("Subscribe"), .open = open_subscribe},
        {.path = TB_METHOD("Unsubscribe"), .open = open_unsubscribe},
        {.path = TB_METHOD("ChannelStream"),
         .needs_no_token = true,
         .is_for_jobs = true,
         .open = open_channel_stream},
        {0},
    };
    tb_server_add(server, methods, engine);
}
