/* 0: whatever a child Job may write to its socket. From 1: one message, in a sound call of that
 * method. The contract's methods are served by their decoders alone, with no engine behind them. */
#include "grpc/standard.h"
#include "grpc/wire.h"
#include "process/ipc.h"
#include "support.h"

#include <unistd.h>

#define MESSAGE_MAX 16384

static const char *const paths[] = {
    TB_METHOD("Turn"),
    TB_METHOD("GetTurn"),
    TB_METHOD("StreamTurnResult"),
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
};

static const ProtobufCMessage *recode(tb_pool_t *pool, unsigned type, tb_str_t bytes) {
    tb_request_t request;
    tb_assignment_t assignment;
    tb_event_t event;
    if (type == 0 && tb_wire_to_request(pool, bytes, &request))
        return tb_wire_from_request(pool, &request);
    if (type == 1 && tb_wire_to_assignment(pool, bytes, &assignment))
        return tb_wire_from_assignment(pool, &assignment);
    if (type == 2 && tb_wire_to_result(pool, bytes, &event))
        return tb_wire_from_event(pool, &event);
    return NULL;
}

static tb_str_t pack(tb_pool_t *pool, const ProtobufCMessage *message) {
    REQUIRE(message);
    uint8_t *bytes = tb_pool_alloc_raw(pool, protobuf_c_message_get_packed_size(message) + 1);
    return (tb_str_t){(char *)bytes, protobuf_c_message_pack(message, bytes)};
}

static void on_message(void *rpc, tb_str_t bytes) {
    REQUIRE(bytes.len <= TB_SMALL_MESSAGE_MAX);
    tb_pool_t *pool = tb_pool_new();
    for (unsigned type = 0; type < 3; type++) {
        const ProtobufCMessage *message = recode(pool, type, bytes);
        if (!message)
            continue;
        const tb_str_t once = pack(pool, message);
        REQUIRE(tb_str_eq(once, pack(pool, recode(pool, type, once))));
        tb_rpc_send(rpc, message);
    }
    tb_pool_free(pool);
}

static void on_input_ended(void *rpc) {
    tb_rpc_finish(rpc, NULL);
}

static void on_closed(void *rpc, grpc_status_code status, tb_str_t detail) {
    (void)rpc, (void)detail;
    REQUIRE(status != GRPC_STATUS_OK);
}

static void open_call(void *unused, const tb_incoming_t *call) {
    (void)unused;
    static const tb_rpc_handlers_t handlers = {
        .message = on_message, .input_ended = on_input_ended, .closed = on_closed};
    tb_server_accept(call->rpc, &handlers, call->rpc);
}

static tb_server_t *open_server(void) {
    static const tb_method_t methods[] = {
        {TB_METHOD("Turn"), .needs_no_token = true, .open = open_call},
        {TB_METHOD("GetTurn"), .needs_no_token = true, .open = open_call},
        {TB_METHOD("StreamTurnResult"), .needs_no_token = true, .is_claim = true,
         .open = open_call},
        {0},
    };
    static tb_conf_t conf;
    conf.mode = TB_MODE_SIDECAR; /* A sidecar's has no listener. */
    tb_server_t *server = tb_server_open(&conf, &(tb_err_t){0});
    tb_server_add(server, methods, NULL);
    tb_health_set(tb_health_new(server), true);
    tb_reflection_add(server);
    return server;
}

static void on_reply(void *is_answered, const tb_ipc_msg_t *msg) {
    REQUIRE(msg->id == 1);
    *(bool *)is_answered = true;
}

static void on_link_ended(void *unused, const char *broken_rule) {
    (void)unused, (void)broken_rule;
    REQUIRE(!"the server keeps the link to a Job that follows the rules");
}

static void make_sound_call(int fd, const char *path, tb_str_t message) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_CALL_MESSAGE] = {on_reply, .max_len = TB_MIB},
        [TB_IPC_CALL_STATUS] = {on_reply, .max_len = TB_MIB},
    };
    bool is_answered = false;
    tb_ipc_t *link = tb_ipc_open(fd, routes, on_link_ended, &is_answered);
    tb_ipc_send(link, &(tb_ipc_msg_t){TB_IPC_CALL_OPEN, 1, .body = tb_str(path)});
    tb_ipc_send(link, &(tb_ipc_msg_t){TB_IPC_CALL_MESSAGE, 1, .body = message});
    tb_ipc_send(link, &(tb_ipc_msg_t){TB_IPC_CALL_HALF_CLOSE, .id = 1});
    run_loop();
    REQUIRE(is_answered);
    tb_ipc_close(link);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    (void)pool;
    static tb_server_t *server;
    if (!server)
        server = open_server();
    mode %= TB_COUNT(paths) + 1;
    int fds[2];
    open_pair(fds);
    tb_server_adopt(server, fds[0]);
    if (mode == 0) {
        send_pieces(fds[1], input, input.len % 4 == 0 ? take_few : take_all);
        close(fds[1]);
    } else {
        make_sound_call(fds[1], paths[mode - 1], take(&input, MESSAGE_MAX));
    }
    run_loop();
    REQUIRE(tb_rpc_count() == 0);
}
