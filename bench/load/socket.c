/* load socket PATH...: each stream is the runtime of one sidecar. */
#include "load.h"

#include "core/log.h"
#include "core/socket.h"
#include "sidecar/frames.h"
#include "json/json.h"

#include <errno.h>
#include <string.h>

static char **paths;
static tb_buf_t first_turn, later_turn;

static void put_turn(tb_buf_t *out, tb_str_t system) {
    tb_buf_printf(out,
                  "{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"turn\",\"params\":{\"messages\":[{"
                  "\"role\":\"user\",\"content\":[{\"type\":\"text\",\"text\":\"%.*s\"}]}]",
                  TB_FMT(work.message));
    tb_json_put_optional(out, "system", system);
    tb_buf_puts(out, "}}");
}

static void prepare(char **arguments, int count) {
    if (count < work.streams)
        tb_die("each stream needs a socket of its own");
    paths = arguments;
    put_turn(&first_turn, work.system);
    put_turn(&later_turn, (tb_str_t){0});
}

/* No answer needs an escape. */
static tb_str_t text_of(tb_str_t object) {
    const tb_str_t quoted = tb_json_member(object, "text");
    if (quoted.len < 2)
        tb_die("broken answer: text is missing");
    return (tb_str_t){quoted.ptr + 1, quoted.len - 2};
}

static void on_frame(void *ctx, tb_str_t frame) {
    stream_t *stream = ctx;
    const tb_str_t params = tb_json_member(frame, "params");
    if (params.len > 0) {
        stream_take_text(stream, text_of(tb_json_member(params, "data")));
        return;
    }
    const tb_str_t result = tb_json_member(frame, "result");
    tb_str_t content = tb_json_member(result, "content"), block;
    if (!tb_str_is(tb_json_member(result, "stop_reason"), "\"end_turn\"") ||
        !tb_json_next_item(&content, &block))
        tb_die("broken answer: %.*s", TB_FMT(frame));
    if (text_of(block).len != (size_t)stream->tokens * TOKEN_SIZE)
        tb_die("broken answer: its result differs from its deltas");
    stream_end_turn(stream);
}

static void on_ended(void *ctx, tb_frames_end_t end) {
    (void)ctx, (void)end;
    tb_die("broken answer: the connection ended");
}

static void begin_turn(stream_t *stream) {
    static const tb_frames_handlers_t handlers = {.frame = on_frame, .ended = on_ended};
    if (!stream->link) {
        const int fd = tb_socket_connect(paths[stream->index]);
        if (fd < 0)
            tb_die("cannot connect to %s: %s", paths[stream->index], strerror(errno));
        stream->link = tb_frames_open(fd, TB_REPLY_FRAME_MAX, &handlers, stream);
        tb_frames_send(stream->link, TB_STR("{\"jsonrpc\":\"2.0\",\"method\":\"register\","
                                            "\"params\":{\"role\":\"runtime\"}}"));
    }
    tb_frames_send(stream->link, tb_buf_str(stream->turns ? &later_turn : &first_turn));
}

const protocol_t socket_protocol = {.name = "socket", .prepare = prepare, .begin_turn = begin_turn};
