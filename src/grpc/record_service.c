#include "grpc/record_service.h"

#include "core/utf8.h"
#include "grpc/list_position.h"
#include "grpc/service.h"
#include "grpc/wire.h"
#include "net/token.h"
#include "process/query_link.h"
#include "json/json.h"

#include <stdlib.h>

/* Requests that are with the query worker. One whose caller has hung up counts until it ends. */
#define ASKED_MAX 64
#define ASKED_MAX_OF_CLIENT 8
#define CONTENT_PART_MAX TB_MIB

typedef struct {
    const ProtobufCMessageDescriptor *type;
    const char *request; /* In the query worker's table. */
    void (*put_params)(tb_buf_t *out, const void *message);
    const ProtobufCMessage *(*make_reply)(tb_pool_t *pool, const tb_json_t *answer);
} method_t;

typedef struct {
    const method_t *method;
    tb_engine_t *engine;
    tb_rpc_t *rpc; /* NULL once the caller has hung up. */
    char client[TB_CLIENT_NAME_SIZE];
    tb_buf_t token;
    bool is_asked;
    tb_link_t link;
} call_t;

static tb_list_t asked = {{&asked.ends, &asked.ends}};

/* ---- The methods ---- */

static ProtobufCBinaryData get_bytes(const tb_json_t *object, const char *key) {
    return tb_wire_bytes(tb_json_get_string(object, key));
}

static void put_list_params(tb_buf_t *out, const void *message) {
    const Pb__ListConversationsRequest *request = message;
    if (request->limit > 0)
        tb_json_add_uint(out, "limit", request->limit);
    if (request->after.len == 0)
        return;
    tb_pool_t *pool = tb_pool_new();
    tb_str_t after;
    /* The query worker refuses "?", as it does any text that is not a position. */
    const bool is_ours = tb_list_position_open(pool, tb_wire_str(request->after), &after);
    tb_json_add_string(out, "after", is_ours ? after : TB_STR("?"));
    tb_pool_free(pool);
}

static const ProtobufCMessage *make_list(tb_pool_t *pool, const tb_json_t *answer) {
    Pb__ListConversationsResponse *reply =
        tb_wire_new(pool, &pb__list_conversations_response__descriptor);
    const tb_json_t *rows = tb_json_get(answer, "conversations");
    reply->conversations = TB_NEW(pool, Pb__ConversationInfo *, tb_json_item_count(rows));
    TB_JSON_EACH_ITEM (row, rows) {
        Pb__ConversationInfo *info = tb_wire_new(pool, &pb__conversation_info__descriptor);
        reply->conversations[reply->n_conversations++] = info;
        info->conversation = get_bytes(row, "conversation");
        info->first_words = get_bytes(row, "first_words");
        info->turns = tb_json_get_count(row, "turns");
        info->cost_usd = tb_json_number(tb_json_get(row, "cost_usd"));
        info->model = get_bytes(row, "model");
        info->first_used = get_bytes(row, "first_used");
        info->last_used = get_bytes(row, "last_used");
    }
    reply->next = tb_wire_bytes(tb_list_position_seal(pool, tb_json_get_string(answer, "next")));
    reply->is_incomplete = !tb_json_get_bool(answer, "complete");
    return &reply->base;
}

static void put_page_params(tb_buf_t *out, const void *message) {
    const Pb__ReadConversationRequest *request = message;
    tb_json_add_optional(out, "conversation", tb_wire_str(request->conversation));
    if (request->position_case == PB__READ_CONVERSATION_REQUEST__POSITION_BEFORE)
        tb_json_add_uint(out, "before", request->before);
    else if (request->position_case == PB__READ_CONVERSATION_REQUEST__POSITION_AFTER)
        tb_json_add_uint(out, "after", request->after);
    else if (request->position_case == PB__READ_CONVERSATION_REQUEST__POSITION_AROUND)
        tb_json_add_uint(out, "around", request->around);
    tb_json_add_flag(out, "by_place", request->by_place);
    if (request->limit > 0)
        tb_json_add_uint(out, "limit", request->limit);
    tb_json_add_optional(out, "version", tb_wire_str(request->version));
}

static const ProtobufCMessage *make_page(tb_pool_t *pool, const tb_json_t *answer) {
    Pb__ReadConversationResponse *reply =
        tb_wire_new(pool, &pb__read_conversation_response__descriptor);
    reply->page_json = tb_wire_bytes(answer->span);
    return &reply->base;
}

static void put_content_params(tb_buf_t *out, const void *message) {
    const Pb__ReadContentRequest *request = message;
    tb_json_add_optional(out, "conversation", tb_wire_str(request->conversation));
    tb_json_add_string(out, "ref", tb_wire_str(request->ref));
    tb_json_add_uint(out, "offset", request->offset);
    tb_json_add_uint(out, "max_bytes", CONTENT_PART_MAX);
}

static const ProtobufCMessage *make_content(tb_pool_t *pool, const tb_json_t *answer) {
    Pb__ReadContentResponse *reply = tb_wire_new(pool, &pb__read_content_response__descriptor);
    tb_str_t data;
    if (tb_base64_decode(pool, tb_json_get_string(answer, "data"), &data))
        reply->data = tb_wire_bytes(data);
    reply->size = tb_json_get_count(answer, "bytes");
    reply->media_type = get_bytes(answer, "media_type");
    return &reply->base;
}

/* ---- A call ---- */

static void free_call(call_t *call) {
    tb_list_remove(&call->link);
    tb_buf_wipe(&call->token);
    free(call);
}

static void refuse(call_t *call, grpc_status_code status, const char *cause) {
    tb_rpc_refuse(call->rpc, status, cause);
    free_call(call);
}

static void on_answer(void *ctx, tb_query_status_t status, tb_str_t text) {
    static const grpc_status_code statuses[] = {[TB_QUERY_OK] = GRPC_STATUS_INTERNAL,
                                                [TB_QUERY_INVALID] = GRPC_STATUS_INVALID_ARGUMENT,
                                                [TB_QUERY_NOT_FOUND] = GRPC_STATUS_NOT_FOUND,
                                                [TB_QUERY_UNAVAILABLE] = GRPC_STATUS_UNAVAILABLE,
                                                [TB_QUERY_FAILED] = GRPC_STATUS_INTERNAL};
    call_t *call = ctx;
    if (!call->rpc) {
        free_call(call);
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    /* A list's rows are the deepest that is needed. */
    const tb_json_t *answer =
        status == TB_QUERY_OK ? tb_json_read_stored(pool, text, 3, &(tb_err_t){0}) : NULL;
    if (!answer) {
        refuse(call, statuses[status], tb_pool_copy(pool, tb_utf8_repair(pool, text)).ptr);
    } else if (tb_json_get_bool(answer, "loading")) {
        refuse(call, GRPC_STATUS_UNAVAILABLE,
               "the conversation is very long, and is read in steps; call again at once");
    } else {
        tb_rpc_finish(call->rpc, call->method->make_reply(pool, answer));
        free_call(call);
    }
    tb_pool_free(pool);
}

static bool has_room(const char *client) {
    size_t count = 0, of_client = 0;
    TB_LIST_EACH (link, &asked) {
        count++;
        of_client += strcmp(TB_OWNER(link, call_t, link)->client, client) == 0;
    }
    /* A client with no such call always gets one, so that others cannot shut it out. */
    return of_client == 0 || (count < ASKED_MAX && of_client < ASKED_MAX_OF_CLIENT);
}

static void ask(call_t *call, const void *message) {
    tb_buf_t request = {0};
    TB_JSON_DOCUMENT (&request) {
        tb_json_add_cstring(&request, "request", call->method->request);
        tb_json_add_cstring(&request, "client", call->client);
        call->method->put_params(&request, message);
    }
    call->is_asked = true;
    tb_list_append(&asked, &call->link);
    tb_query_link_ask(tb_buf_str(&request), on_answer, call);
    tb_buf_free(&request);
}

static void refuse_malformed(call_t *call) {
    refuse(call, GRPC_STATUS_INVALID_ARGUMENT, TB_MALFORMED_TEXT);
}

static void on_request(void *ctx, tb_str_t bytes) {
    call_t *call = ctx;
    if (call->is_asked)
        return;
    /* The request may come long after the call was opened. */
    const tb_client_conf_t *client = tb_access_identify(
        tb_engine_access(call->engine), tb_buf_str(&call->token), &(tb_denial_t){0});
    const char *pause = tb_pauses_obstacle(tb_engine_pauses(call->engine), tb_str(call->client));
    tb_pool_t *pool = tb_pool_new();
    const void *message = tb_wire_unpack(pool, call->method->type, bytes);
    if (!client || strcmp(client->name, call->client) != 0)
        refuse(call, GRPC_STATUS_UNAUTHENTICATED, TB_WITHDRAWN_TOKEN_TEXT);
    else if (pause)
        refuse(call, GRPC_STATUS_PERMISSION_DENIED, pause);
    else if (!message)
        refuse_malformed(call);
    else if (!has_room(call->client))
        refuse(call, GRPC_STATUS_RESOURCE_EXHAUSTED,
               "too many calls are reading conversations; wait for yours to end, and call again");
    else
        ask(call, message);
    tb_pool_free(pool);
}

static void on_input_ended(void *ctx) {
    call_t *call = ctx;
    if (!call->is_asked)
        refuse_malformed(call);
}

static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    (void)status, (void)detail;
    call_t *call = ctx;
    call->rpc = NULL;
    if (!call->is_asked)
        free_call(call);
}

static void open_call(tb_engine_t *engine, const tb_incoming_t *incoming, const method_t *method) {
    static const tb_rpc_handlers_t handlers = {
        .message = on_request, .input_ended = on_input_ended, .closed = on_closed};
    call_t *call = tb_alloc(sizeof *call);
    *call = (call_t){method, engine, .rpc = incoming->rpc};
    tb_str_copy(call->client, sizeof call->client, incoming->client);
    tb_buf_add(&call->token, tb_bearer_token(incoming->authorization));
    tb_server_accept(incoming->rpc, &handlers, call);
}

static void open_list(void *engine, const tb_incoming_t *incoming) {
    static const method_t method = {&pb__list_conversations_request__descriptor, "conversations",
                                    put_list_params, make_list};
    open_call(engine, incoming, &method);
}

static void open_page(void *engine, const tb_incoming_t *incoming) {
    static const method_t method = {&pb__read_conversation_request__descriptor, "page",
                                    put_page_params, make_page};
    open_call(engine, incoming, &method);
}

static void open_content(void *engine, const tb_incoming_t *incoming) {
    static const method_t method = {&pb__read_content_request__descriptor, "content",
                                    put_content_params, make_content};
    open_call(engine, incoming, &method);
}

void tb_record_service_add(tb_server_t *server, tb_engine_t *engine) {
    static const tb_method_t methods[] = {
        {.path = TB_METHOD("ListConversations"), .open = open_list},
        {.path = TB_METHOD("ReadConversation"), .open = open_page},
        {.path = TB_METHOD("ReadContent"), .open = open_content},
        {0},
    };
    tb_server_add(server, methods, engine);
}
