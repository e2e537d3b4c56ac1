/* load socket PATH...: each stream is the runtime of one sidecar. */
#include "load.h"

#include "core/log.h"
#include "core/socket.h"
#include "history/message_json.h"
#include "sidecar/frames.h"

#include <errno.h>
#include <string.h>

static char **paths;
static tb_buf_t first_turn, later_turn;

static void put_turn(tb_buf_t *out, tb_str_t system) {
    tb_block_t text = {TB_TEXT, .data = work.message};
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "jsonrpc", "2.0");
        tb_json_add_uint(out, "id", 1);
        tb_json_add_cstring(out, "method", "turn");
        TB_JSON_IN_OBJECT (out, "params") {
            TB_JSON_IN_ARRAY (out, "messages")
                TB_JSON_IN_OBJECT (out, NULL)
                    tb_message_put(out, &(tb_message_t){TB_USER, &text, .block_count = 1});
            tb_json_add_optional(out, "system", system);
        }
    }
}

static void prepare(char **arguments, int count) {
    if (count < work.streams)
        tb_die("each stream needs a socket of its own");
    paths = arguments;
    put_turn(&first_turn, work.system);
    put_turn(&later_turn, (tb_str_t){0});
}

static tb_str_t text_of(const tb_json_t *object) {
    const tb_json_t *text = tb_json_get(object, "text");
    if (!tb_json_is(text, TB_JSON_STRING))
        tb_die("broken answer: text is missing");
    return text->string;
}

static void on_frame(void *ctx, tb_str_t frame) {
    stream_t *stream = ctx;
    tb_pool_t *pool = tb_pool_new();
    tb_err_t err;
    const tb_json_t *message = tb_json_read(pool, frame, &err);
    const tb_json_t *params = tb_json_get(message, "params"),
                    *result = tb_json_get(message, "result");
    if (params) {
        stream_take_text(stream, text_of(tb_json_get(params, "data")));
    } else {
        const tb_json_t *block = tb_json_first_item(tb_json_get(result, "content"));
        if (!tb_str_is(tb_json_get_string(result, "stop_reason"), "end_turn") || !block)
            tb_die("broken answer: %.*s", TB_FMT(frame));
        if (text_of(block).len != (size_t)stream->tokens * TOKEN_SIZE)
            tb_die("broken answer: its result differs from its deltas");
        stream_end_turn(stream);
    }
    tb_pool_free(pool);
}

static void on_ended(void *ctx, tb_frames_end_t end) {
    (void)ctx, (void)end;
    tb_die("broken answer: the connection ended");
}

static void begin_turn(stream_t *stream) {
    static const tb_frames_handlers_t handlers = {.frame = on_frame, .ended = on_ended};
    if (!stream->link) {
        const int fd = tb_socket_connect_unix(paths[stream->index]);
        if (fd < 0)
            tb_die("cannot connect to %s: %s", paths[stream->index], strerror(errno));
        stream->link = tb_frames_open(fd, TB_REPLY_FRAME_MAX, &handlers, stream);
        tb_frames_send(stream->link, TB_STR("{\"jsonrpc\":\"2.0\",\"method\":\"register\","
                                            "\"params\":{\"role\":\"runtime\"}}"));
    }
    tb_frames_send(stream->link, tb_buf_str(stream->turns ? &later_turn : &first_turn));
}

const protocol_t socket_protocol = {.name = "socket", .prepare = prepare, .begin_turn = begin_turn};
