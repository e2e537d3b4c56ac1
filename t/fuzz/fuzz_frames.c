/* 0: the sidecar's frames. 1: JSON-RPC and its params. 2: WebSocket frames. */
#include "net/websocket_frame.h"
#include "sidecar/frames.h"
#include "sidecar/jsonrpc.h"
#include "sidecar/params.h"
#include "support.h"

#include <unistd.h>

#define FRAME_MAX 1000

typedef struct {
    tb_frames_t *frames;
    tb_buf_t *seen;
} peer_t;

static void on_frame(void *ctx, tb_str_t bytes) {
    REQUIRE(bytes.len <= FRAME_MAX);
    note(((peer_t *)ctx)->seen, -1, bytes);
}

static void on_ended(void *ctx, tb_frames_end_t end) {
    peer_t *peer = ctx;
    note(peer->seen, (int)end, TB_STR(""));
    tb_frames_close(peer->frames);
}

static void read_frames(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    static const tb_frames_handlers_t handlers = {on_frame, on_ended};
    int fds[2];
    open_pair(fds);
    peer_t peer = {tb_frames_open(fds[0], FRAME_MAX, &handlers, &peer), seen};
    send_pieces(fds[1], input, cut);
    close(fds[1]);
    run_loop();
    REQUIRE(tb_frames_count() == 0);
}

static void require_round_trip(tb_pool_t *pool, const tb_message_t *msg) {
    tb_buf_t out = {0};
    tb_buf_puts(&out, "{");
    tb_message_put(&out, msg);
    tb_buf_puts(&out, "}");
    tb_err_t err;
    const tb_json_t *json = tb_json_read(pool, tb_buf_str(&out), &err);
    tb_message_t again;
    REQUIRE(json && tb_message_get(&(tb_source_t){pool, json, &err}, &again));
    REQUIRE(again.role == msg->role && again.block_count == msg->block_count);
    for (size_t i = 0; i < msg->block_count; i++)
        REQUIRE(tb_str_eq(again.blocks[i].data, msg->blocks[i].data));
    tb_buf_free(&out);
}

static void read_call(tb_pool_t *pool, tb_str_t input) {
    tb_jsonrpc_t call;
    tb_err_t err = {""};
    const int32_t code = tb_jsonrpc_parse(input, &call, &err);
    REQUIRE(code == 0 || err.text[0]);
    tb_buf_t reply = tb_jsonrpc_error(call.id, code, tb_str(err.text));
    tb_buf_puts(&reply, "}}");
    REQUIRE(is_json(tb_buf_str(&reply)));
    tb_buf_free(&reply);
    const tb_source_t params = tb_jsonrpc_part(&call, "params", pool, &err);
    tb_request_t request;
    if (code == 0 && params.json && tb_params_get_turn(&params, &request))
        for (size_t i = 0; i < request.message_count; i++)
            if (request.messages[i].role != TB_ROLE_UNKNOWN && !request.messages[i].call_count)
                require_round_trip(pool, &request.messages[i]);
    /* The params of `send` are a message with no role. */
    if (code == 0 && params.json)
        tb_message_get(&params, &(tb_message_t){0});
    tb_jsonrpc_release(&call);
}

static void read_websocket(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    tb_ws_reader_t reader = {0};
    tb_buf_t held = {0};
    tb_ws_result_t result = TB_WS_NEEDS_MORE;
    while (input.len > 0 && result == TB_WS_NEEDS_MORE) {
        tb_buf_add(&held, cut(&input));
        tb_str_t rest = tb_buf_str(&held), payload;
        tb_ws_opcode_t opcode;
        while ((result = tb_ws_next(&reader, &rest, &opcode, &payload)) == TB_WS_MESSAGE) {
            REQUIRE(opcode != TB_WS_CONTINUATION && (opcode < TB_WS_CLOSE || payload.len <= 125));
            note(seen, (int)opcode, payload);
        }
        tb_buf_consume(&held, held.len - rest.len);
    }
    note(seen, (int)result, TB_STR(""));
    tb_buf_free(&held);
    tb_buf_free(&reader.fragments);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    if (mode % 3 == 1)
        read_call(pool, input);
    else
        require_same_in_pieces(mode % 3 ? read_websocket : read_frames, input);
}
