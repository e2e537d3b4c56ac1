/* load grpc ADDRESS: Turn calls, each stream on a connection of its own. */
#include "load.h"

#include "core/log.h"
#include "grpc/client.h"
#include "grpc/wire.h"

#include <stdio.h>
#include <string.h>

typedef struct {
    tb_client_t *client;
    char conversation[64];
    bool is_complete;
} link_t;

static const char *address;
static tb_block_t blocks[2];
static tb_message_t messages[] = {
    {.role = TB_USER, .blocks = &blocks[1], .block_count = 1},
    {.role = TB_ASSISTANT, .blocks = &blocks[1], .block_count = 1},
};

/* Only its header is a PNG's; nothing on the way decodes the rest. */
static tb_block_t image(size_t size) {
    const tb_str_t header = TB_STR("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\4\0\0\0\4\0");
    char *bytes = tb_alloc(header.len + size);
    memcpy(bytes, header.ptr, header.len);
    return (tb_block_t){.type = TB_IMAGE, .data = {bytes, size}, .media_type = TB_STR("image/png")};
}

static void prepare(char **arguments, int count) {
    (void)count;
    address = arguments[0];
    blocks[1] = (tb_block_t){.type = TB_TEXT, .data = work.message};
    if (work.image_size) {
        blocks[0] = image((size_t)work.image_size);
        messages[0].blocks = blocks;
        messages[0].block_count = 2;
    }
}

static void take_answer(stream_t *stream, const tb_answer_t *answer) {
    const size_t size = tb_message_size(&answer->msg);
    if (work.plan.deltas &&
        (answer->stop != TB_END_TURN || size != (size_t)stream->tokens * TOKEN_SIZE))
        tb_die("broken answer: its last event differs from its deltas");
    ((link_t *)stream->link)->is_complete = true;
}

static void on_message(void *ctx, tb_str_t bytes) {
    tb_pool_t *pool = tb_pool_new();
    tb_event_t event;
    if (!tb_wire_to_event(pool, bytes, &event))
        tb_die("broken answer: an event cannot be read");
    if (event.type == TB_EVENT_TEXT)
        stream_take_text(ctx, event.text);
    else if (event.type == TB_EVENT_COMPLETE)
        take_answer(ctx, &event.answer);
    else if (event.type == TB_EVENT_ERROR)
        tb_die("broken answer: error %d: %.*s", event.error.code, TB_FMT(event.error.message));
    tb_pool_free(pool);
}

static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    stream_t *stream = ctx;
    if (status != GRPC_STATUS_OK || !((link_t *)stream->link)->is_complete)
        tb_die("broken answer: status %d: %.*s", (int)status, TB_FMT(detail));
    stream_end_turn(stream);
}

static void begin_turn(stream_t *stream) {
    static const tb_rpc_handlers_t handlers = {.message = on_message, .closed = on_closed};
    static long conversations;
    if (!stream->link)
        stream->link = tb_alloc(sizeof(link_t));
    link_t *link = stream->link;
    tb_err_t err;
    if (!link->client && !(link->client = tb_client_open(address, false, NULL, &err)))
        tb_die("%s", err.text);
    link->is_complete = false;
    const bool is_new =
        (work.per_conversation ? stream->turns % work.per_conversation : stream->turns) == 0;
    if (is_new)
        snprintf(link->conversation, sizeof link->conversation, "c%ld-%ld", work.name,
                 conversations++);
    const tb_request_t request = {
        .conversation = tb_str(link->conversation),
        .has_system = is_new,
        .system = is_new ? work.system : (tb_str_t){0},
        .messages = messages,
        .message_count = work.plan.deltas ? 1 : 2,
        .finish = !work.plan.deltas,
    };
    tb_rpc_t *rpc = tb_client_call(link->client, &(tb_call_options_t){.method = TB_METHOD("Turn")},
                                   &handlers, stream);
    tb_pool_t *pool = tb_pool_new();
    tb_rpc_send_last(rpc, tb_wire_from_request(pool, &request));
    tb_pool_free(pool);
}

const protocol_t grpc_protocol = {.name = "grpc", .prepare = prepare, .begin_turn = begin_turn};
