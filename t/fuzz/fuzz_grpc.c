/* 0: what follows a client's preface. From 1: one message, in a sound call of that method. The
 * contract's methods are served by their decoders alone, with no engine behind them. */
#include "grpc/call.h"
#include "grpc/standard.h"
#include "grpc/wire.h"
#include "support.h"

#include <arpa/inet.h>
#include <unistd.h>

#define FRAME_HEAD 9
#define FRAME_MAX 16384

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
    if (type == 2 && tb_wire_to_event(pool, bytes, &event))
        return tb_wire_from_event(pool, &event);
    return NULL;
}

static tb_str_t pack(tb_pool_t *pool, const ProtobufCMessage *message) {
    REQUIRE(message);
    uint8_t *bytes = tb_pool_raw(pool, protobuf_c_message_get_packed_size(message) + 1);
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
        {TB_METHOD("Turn"), .open = open_call},
        {TB_METHOD("GetTurn"), .needs_token = true, .open = open_call},
        {TB_METHOD("StreamTurnResult"), .is_claim = true, .open = open_call},
        {0},
    };
    static tb_conf_t conf;
    conf.mode = TB_MODE_SIDECAR; /* A sidecar's has no listener. */
    conf.grpc.token_hash = tb_sha256(TB_STR("token"));
    tb_server_t *server = tb_server_open(&conf, &(tb_err_t){0});
    tb_server_add(server, methods, NULL);
    tb_health_set(tb_health_new(server), true);
    tb_reflection_add(server);
    return server;
}

static void put_head(tb_buf_t *out, size_t len, char type, char flags) {
    const char head[FRAME_HEAD] = {0, (char)(len >> 8), (char)len, type, flags, 0, 0, 0, 1};
    tb_buf_add(out, TB_BYTES_OF(head));
}

static void put_call(tb_buf_t *out, tb_pool_t *pool, const char *path, tb_str_t message) {
    /* HPACK: POST, http, and literals for :authority, :path, content-type and authorization. */
    const tb_str_t headers =
        tb_pool_printf(pool, "\203\206\1\1h\4%c%s\17\20\20application/grpc\17\10\14Bearer token",
                       (int)strlen(path), path);
    put_head(out, headers.len, NGHTTP2_HEADERS, NGHTTP2_FLAG_END_HEADERS);
    tb_buf_add(out, headers);
    put_head(out, TB_PREFIX_SIZE + message.len, NGHTTP2_DATA, NGHTTP2_FLAG_END_STREAM);
    const uint32_t len = htonl((uint32_t)message.len);
    tb_buf_add(out, TB_STR("\0"));
    tb_buf_add(out, TB_BYTES_OF(len));
    tb_buf_add(out, message);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    static tb_server_t *server;
    if (!server)
        server = open_server();
    mode %= TB_COUNT(paths) + 1;
    tb_buf_t bytes = {0};
    tb_buf_add(&bytes, TB_STR(NGHTTP2_CLIENT_MAGIC "\0\0\0\4\0\0\0\0\0"));
    if (mode == 0)
        tb_buf_add(&bytes, input);
    else
        put_call(&bytes, pool, paths[mode - 1], take(&input, FRAME_MAX - TB_PREFIX_SIZE));
    int fds[2];
    open_pair(fds);
    tb_server_adopt(server, fds[0]);
    send_pieces(fds[1], tb_buf_str(&bytes), mode == 0 && bytes.len % 4 == 0 ? take_few : take_all);
    /* A sound call is answered, with more than the connection's own frames. */
    const ssize_t got = read(fds[1], tb_buf_reserve(&bytes, FRAME_MAX), FRAME_MAX);
    const uint8_t *reply = (uint8_t *)bytes.data + bytes.len;
    bool is_answered = false;
    for (ssize_t at = 0; at + FRAME_HEAD <= got;
         at += FRAME_HEAD + (reply[at + 1] << 8 | reply[at + 2]))
        is_answered |= reply[at + 3] == NGHTTP2_HEADERS;
    REQUIRE(mode == 0 || is_answered);
    close(fds[1]);
    run_loop();
    REQUIRE(tb_calls_count() == 0);
    tb_buf_free(&bytes);
}
