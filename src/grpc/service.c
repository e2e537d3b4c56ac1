#include "grpc/service.h"

#include "conf/launcher_traits.h"
#include "core/utf8.h"
#include "grpc/library.h"
#include "grpc/outbox.h"
#include "grpc/wire.h"
#include "history/limits.h"
#include "net/token.h"

#include <errno.h>
#include <stdlib.h>

/* A call of any method. It is freed as soon as its RPC has been given up or has closed. */
typedef struct {
    tb_engine_t *engine;
    tb_rpc_t *rpc;
    bool has_request, has_reply_to;
    char client[TB_CLIENT_NAME_SIZE];
    /* These two are for a Turn whose request has not come yet. */
    tb_link_t upload_link;
    tb_buf_t token;
    tb_span_origin_t *span_origin; /* NULL unless turns are traced. */
    tb_agent_t agent;
    tb_proxied_turn_t *proxied;
    tb_outbox_t outbox;
    tb_turn_poll_t poll;
    tb_result_stream_t stream;
} call_t;

static tb_list_t uploads = {{&uploads.ends, &uploads.ends}};

static void end_upload(call_t *call) {
    tb_list_remove(&call->upload_link);
    tb_buf_wipe(&call->token);
}

bool tb_service_has_uploads(void) {
    return tb_list_first(&uploads) != NULL;
}

static call_t *new_call(tb_engine_t *engine, const tb_incoming_t *incoming) {
    call_t *call = tb_alloc(sizeof *call);
    call->engine = engine;
    call->rpc = incoming->rpc;
    tb_str_copy(call->client, sizeof call->client, incoming->client);
    tb_outbox_init(&call->outbox, call->rpc, true);
    return call;
}

static void free_call(call_t *call) {
    end_upload(call);
    tb_outbox_clear(&call->outbox);
    free(call->span_origin);
    free(call);
}

static void finish(call_t *call, const ProtobufCMessage *reply) {
    tb_rpc_finish(call->rpc, reply);
    free_call(call);
}

void tb_service_refuse(tb_rpc_t *rpc, tb_status_t status, const char *cause) {
    static const grpc_status_code statuses[] = {
        [TB_STATUS_INVALID] = GRPC_STATUS_INVALID_ARGUMENT,
        [TB_STATUS_UNKNOWN] = GRPC_STATUS_FAILED_PRECONDITION,
        [TB_STATUS_OVER_LIMIT] = GRPC_STATUS_RESOURCE_EXHAUSTED,
        [TB_STATUS_UNAVAILABLE] = GRPC_STATUS_UNAVAILABLE,
        [TB_STATUS_DAMAGED] = GRPC_STATUS_DATA_LOSS,
        [TB_STATUS_DENIED] = GRPC_STATUS_PERMISSION_DENIED,
        [TB_STATUS_PAUSED] = GRPC_STATUS_PERMISSION_DENIED,
        [TB_STATUS_OVER_RATE] = GRPC_STATUS_RESOURCE_EXHAUSTED,
        [TB_STATUS_OVER_CONCURRENCY] = GRPC_STATUS_RESOURCE_EXHAUSTED,
    };
    tb_pool_t *pool = tb_pool_new();
    tb_rpc_refuse(rpc, statuses[status], tb_utf8_repair(pool, tb_str(cause)).ptr);
    tb_pool_free(pool);
}

static void refuse(call_t *call, tb_status_t status, const char *cause) {
    tb_service_refuse(call->rpc, status, cause);
    free_call(call);
}

static void refuse_malformed(call_t *call) {
    refuse(call, TB_STATUS_INVALID, TB_MALFORMED_TEXT);
}

static void refuse_too_many_parts(call_t *call) {
    tb_err_t err;
    tb_err_set(
        &err,
        "unpacked, the request's parts pass the limit of twice its size and %zu MiB; send fewer",
        TB_UNPACKED_MARGIN / TB_MIB);
    refuse(call, TB_STATUS_OVER_LIMIT, err.text);
}

/* False for any message after the first, in a method that takes one. */
static bool take_request(call_t *call) {
    const bool first = !call->has_request;
    call->has_request = true;
    end_upload(call);
    tb_rpc_limit(call->rpc, TB_SMALL_MESSAGE_MAX);
    return first;
}

static void on_input_ended(void *ctx) {
    call_t *call = ctx;
    if (!call->has_request)
        refuse_malformed(call);
}

static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    (void)status, (void)detail;
    call_t *call = ctx;
    tb_turn_hang_up(&call->agent);
    tb_proxied_turn_hang_up(call->proxied);
    tb_turn_poll_cancel(&call->poll);
    tb_result_stream_lost(&call->stream);
    free_call(call);
}

/* ---- Turn ---- */

static void refuse_agent(tb_agent_t *agent, tb_status_t status, const char *cause) {
    call_t *call = TB_OWNER(agent, call_t, agent);
    tb_rpc_advise_retry(call->rpc, agent->retry_after);
    refuse(call, status, cause);
}

static void tell_agent(tb_agent_t *agent, const tb_event_t *event) {
    call_t *call = TB_OWNER(agent, call_t, agent);
    tb_event_t told = *event;
    /* A replay is an answer repeated from the log. Only an agent that works on a person's message
     * (reply_to) needs to know that, so as not to run its tools again. Any other agent gets the
     * same bytes as the first time. */
    if (told.type == TB_EVENT_COMPLETE && !call->has_reply_to)
        told.answer.is_replay = false;
    tb_outbox_put(&call->outbox, &told);
    if (tb_event_is_last(event))
        free_call(call);
}

static void on_turn_request(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    if (!take_request(call))
        return;
    tb_pool_t *pool = tb_pool_new();
    tb_request_t request;
    call->agent =
        (tb_agent_t){.refuse = refuse_agent, .event = tell_agent, .origin = call->span_origin};
    if (tb_wire_to_request(pool, bytes, &request)) {
        request.client = tb_str(call->client);
        call->has_reply_to = request.reply_to.len > 0;
        tb_inbox_proxy_open_turn(tb_engine_inbox_proxy(call->engine), pool, &request, &call->agent,
                                 &call->proxied);
    } else if (errno == E2BIG) {
        refuse_too_many_parts(call);
    } else {
        refuse_malformed(call);
    }
    tb_pool_free(pool);
}

static void on_agent_writable(void *ctx) {
    tb_outbox_flush(&((call_t *)ctx)->outbox);
}

static void refuse_if_paused(call_t *call) {
    const char *obstacle = tb_pauses_obstacle(tb_engine_pauses(call->engine), tb_str(call->client));
    if (!obstacle)
        return;
    tb_turns_report_refusal(tb_engine_turns(call->engine),
                            &(tb_refusal_t){.status = TB_STATUS_PAUSED,
                                            .cause = obstacle,
                                            .client = tb_str(call->client)});
    refuse(call, TB_STATUS_PAUSED, obstacle);
}

void tb_service_review_uploads(void) {
    TB_LIST_EACH (link, &uploads) {
        call_t *call = TB_OWNER(link, call_t, upload_link);
        const tb_client_conf_t *client = tb_access_identify(
            tb_engine_access(call->engine), tb_buf_str(&call->token), &(tb_denial_t){0});
        if (client && strcmp(client->name, call->client) == 0) {
            refuse_if_paused(call);
            continue;
        }
        tb_access_count_bad_token(tb_engine_access(call->engine));
        tb_rpc_refuse(call->rpc, GRPC_STATUS_UNAUTHENTICATED, TB_WITHDRAWN_TOKEN_TEXT);
        free_call(call);
    }
}

static tb_span_origin_t *new_span_origin(const grpc_metadata_array *headers) {
    tb_span_origin_t *origin = tb_alloc(sizeof *origin);
    origin->front_end = "grpc";
    for (size_t i = 0; headers && i < headers->count; i++)
        tb_trace_context_read(&origin->caller, tb_grpc_slice_str(&headers->metadata[i].key),
                              tb_grpc_slice_str(&headers->metadata[i].value));
    return origin;
}

static void open_turn(void *engine, const tb_incoming_t *incoming) {
    static const tb_rpc_handlers_t handlers = {.message = on_turn_request,
                                               .input_ended = on_input_ended,
                                               .writable = on_agent_writable,
                                               .closed = on_closed};
    call_t *call = new_call(engine, incoming);
    if (tb_engine_conf(engine)->tracing.otlp_url[0])
        call->span_origin = new_span_origin(incoming->headers);
    tb_buf_add(&call->token, tb_bearer_token(incoming->authorization));
    tb_list_append(&uploads, &call->upload_link);
    tb_rpc_limit(incoming->rpc, TB_REQUEST_MAX);
    tb_server_accept(incoming->rpc, &handlers, call);
    refuse_if_paused(call);
}

/* ---- ListModels ---- */

static void open_list_models(void *engine, const tb_incoming_t *incoming) {
    if (tb_engine_is_starting(engine)) {
        tb_rpc_refuse(incoming->rpc, GRPC_STATUS_UNAVAILABLE, TB_STARTING_TEXT);
        return;
    }
    const char *obstacle = tb_pauses_obstacle(tb_engine_pauses(engine), incoming->client);
    if (obstacle) {
        tb_service_refuse(incoming->rpc, TB_STATUS_PAUSED, obstacle);
        return;
    }
    const tb_conf_t *conf = tb_engine_conf(engine);
    tb_pool_t *pool = tb_pool_new();
    Pb__ListModelsResponse reply = PB__LIST_MODELS_RESPONSE__INIT;
    const tb_client_conf_t *client = tb_conf_client(conf, incoming->client);
    reply.models = TB_NEW(pool, Pb__ModelInfo *, conf->model_count);
    TB_USABLE_MODELS_EACH (model, conf, client) {
        Pb__ModelInfo *info = reply.models[reply.n_models++] = TB_NEW(pool, Pb__ModelInfo, 1);
        pb__model_info__init(info);
        info->name = tb_wire_bytes(tb_str(model->name));
        info->provider = tb_wire_bytes(tb_str(model->provider));
        info->model = tb_wire_bytes(tb_str(model->model));
        info->description = tb_wire_bytes(tb_str(model->description));
    }
    tb_rpc_finish(incoming->rpc, &reply.base);
    tb_pool_free(pool);
}

/* ---- GetTurn ---- */

static void refuse_poll(tb_turn_poll_t *poll, tb_status_t status, const char *cause) {
    call_t *call = TB_OWNER(poll, call_t, poll);
    tb_rpc_set_from_job(call->rpc, false);
    refuse(call, status, cause);
}

static void assign(tb_turn_poll_t *poll, const tb_assignment_t *assignment) {
    tb_pool_t *pool = tb_pool_new();
    finish(TB_OWNER(poll, call_t, poll), tb_wire_from_assignment(pool, assignment));
    tb_pool_free(pool);
}

static void on_get_turn_request(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    if (!take_request(call))
        return;
    tb_pool_t *pool = tb_pool_new();
    const Pb__GetTurnRequest *request =
        tb_wire_unpack(pool, &pb__get_turn_request__descriptor, bytes);
    if (request) {
        tb_rpc_set_from_job(call->rpc, true); /* Unless the poll is refused. */
        call->poll.capacity = request->capacity;
        call->poll.is_retiring = request->retiring;
        call->poll.memory_limit = request->max_memory_mib * TB_MIB;
        tb_wire_to_profile(request->profile, &call->poll.profile);
        tb_dispatcher_poll(tb_engine_dispatcher(call->engine), tb_wire_str(request->job_id),
                           tb_wire_str(request->model_name), &call->poll);
    } else {
        refuse_malformed(call);
    }
    tb_pool_free(pool);
}

static void open_get_turn(void *engine, const tb_incoming_t *incoming) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_get_turn_request, .input_ended = on_input_ended, .closed = on_closed};
    call_t *call = new_call(engine, incoming);
    call->poll = (tb_turn_poll_t){.assign = assign, .refuse = refuse_poll};
    tb_str_copy(call->poll.peer, sizeof call->poll.peer, incoming->peer);
    tb_server_accept(incoming->rpc, &handlers, call);
}

/* ---- StreamTurnResult ---- */

static void close_stream(tb_result_stream_t *stream, const char *cause) {
    call_t *call = TB_OWNER(stream, call_t, stream);
    Pb__TurnAck ack = PB__TURN_ACK__INIT;
    if (cause)
        tb_rpc_refuse(call->rpc, GRPC_STATUS_CANCELLED, cause);
    else
        tb_rpc_finish(call->rpc, &ack.base);
    free_call(call);
}

static void pause_stream(tb_result_stream_t *stream, bool is_paused) {
    tb_rpc_pause(TB_OWNER(stream, call_t, stream)->rpc, is_paused);
}

static void on_chunks_ended(void *ctx) {
    call_t *call = ctx;
    tb_result_stream_lost(&call->stream);
    refuse(call, TB_STATUS_INVALID,
           "the stream must be of TurnResultChunk, and end in complete or error");
}

static void on_chunk(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    tb_pool_t *pool = tb_pool_new();
    tb_event_t event;
    if (tb_wire_to_result(pool, bytes, &event))
        tb_result_stream_event(&call->stream, &event);
    else
        on_chunks_ended(call);
    tb_pool_free(pool);
}

static void open_result(void *engine, const tb_incoming_t *incoming) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_chunk, .input_ended = on_chunks_ended, .closed = on_closed};
    call_t *call = new_call(engine, incoming);
    call->stream.close = close_stream;
    call->stream.pause = pause_stream;
    if (tb_dispatcher_claim(tb_engine_dispatcher(engine), incoming->turn_id, incoming->peer,
                            &call->stream)) {
        tb_rpc_limit(incoming->rpc, TB_REQUEST_MAX);
        tb_server_accept(incoming->rpc, &handlers, call);
        tb_rpc_confirm(incoming->rpc);
    } else {
        refuse(call, TB_STATUS_UNKNOWN,
               "no turn is waiting for this result; send the assignment's turn_id as the "
               "header " TB_TURN_ID_HEADER ", at once");
    }
}

void tb_service_add(tb_server_t *server, tb_engine_t *engine) {
    static const tb_method_t methods[] = {
        {.path = TB_METHOD("Turn"), .open = open_turn},
        {.path = TB_METHOD("ListModels"), .open = open_list_models},
        {.path = TB_METHOD("GetTurn"),
         .needs_no_token = true,
         .is_for_jobs = true,
         .open = open_get_turn},
        {.path = TB_METHOD("StreamTurnResult"),
         .is_claim = true,
         .needs_no_token = true,
         .is_for_jobs = true,
         .open = open_result},
        {0},
    };
    tb_server_add(server, methods, engine);
}
