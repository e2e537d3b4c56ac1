/* load grpc PORTS [CA_FILE]: Turn calls, each stream on a connection of its own. With a CA_FILE the
 * connections use TLS. */
#include "http2.h"
#include "load.h"

#include "core/buf.h"
#include "core/log.h"
#include "core/mem.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tightbeam.pb-c.h>

typedef struct {
    http2_t *connections[PORTS_MAX];
    char conversation[64];
    bool is_complete;
} link_t;

/* What each turn sends: the user's message, and for a turn that calls no model, the answer too. */
static Pb__ImageBlock image = PB__IMAGE_BLOCK__INIT;
static Pb__TextBlock text = PB__TEXT_BLOCK__INIT;
static Pb__ContentBlock image_block = PB__CONTENT_BLOCK__INIT, text_block = PB__CONTENT_BLOCK__INIT;
static Pb__ContentBlock *blocks[] = {&image_block, &text_block};
static Pb__Message question = PB__MESSAGE__INIT, answer = PB__MESSAGE__INIT;
static Pb__Message *messages[] = {&question, &answer};

static ProtobufCBinaryData to_field(tb_str_t value) {
    return (ProtobufCBinaryData){value.len, (uint8_t *)value.ptr};
}

static tb_str_t from_field(ProtobufCBinaryData field) {
    return (tb_str_t){(const char *)field.data, field.len};
}

/* Only its header is a PNG's; nothing on the way decodes the rest. */
static void attach_image(size_t size) {
    const tb_str_t header = TB_STR("\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\4\0\0\0\4\0");
    char *bytes = tb_alloc(header.len + size);
    memcpy(bytes, header.ptr, header.len);
    image.media_type = to_field(TB_STR("image/png"));
    image.data = to_field((tb_str_t){bytes, size});
    image_block.block_case = PB__CONTENT_BLOCK__BLOCK_IMAGE;
    image_block.image = &image;
    question.content = blocks;
    question.n_content = 2;
}

static void prepare(char **arguments, int count) {
    read_ports(arguments[0]);
    if (count > 1)
        http2_trust(arguments[1]);
    text.text = to_field(work.message);
    text_block.block_case = PB__CONTENT_BLOCK__BLOCK_TEXT;
    text_block.text = &text;
    question.role = to_field(TB_STR("user"));
    answer.role = to_field(TB_STR("assistant"));
    question.content = answer.content = &blocks[1];
    question.n_content = answer.n_content = 1;
    if (work.image_size)
        attach_image((size_t)work.image_size);
}

static void take_answer(stream_t *stream, const Pb__TurnComplete *complete) {
    size_t size = 0;
    for (size_t i = 0; i < complete->n_content; i++)
        if (complete->content[i]->block_case == PB__CONTENT_BLOCK__BLOCK_TEXT)
            size += complete->content[i]->text->text.len;
    if (work.plan.deltas && (complete->stop_reason != PB__STOP_REASON__END_TURN ||
                             size != (size_t)stream->tokens * TOKEN_SIZE))
        tb_die("broken answer: its last event differs from its deltas");
    ((link_t *)stream->link)->is_complete = true;
}

static void on_message(void *ctx, tb_str_t bytes) {
    Pb__TurnEvent *event = pb__turn_event__unpack(NULL, bytes.len, (const uint8_t *)bytes.ptr);
    if (!event)
        tb_die("broken answer: an event cannot be read");
    if (event->event_case == PB__TURN_EVENT__EVENT_CONTENT_DELTA)
        stream_take_text(ctx, from_field(event->content_delta->text));
    else if (event->event_case == PB__TURN_EVENT__EVENT_COMPLETE)
        take_answer(ctx, event->complete);
    else if (event->event_case == PB__TURN_EVENT__EVENT_ERROR)
        tb_die("broken answer: error %d: %.*s", event->error->code,
               TB_FMT(from_field(event->error->message)));
    pb__turn_event__free_unpacked(event, NULL);
}

static void on_ended(void *ctx) {
    stream_t *stream = ctx;
    if (!((link_t *)stream->link)->is_complete)
        tb_die("broken answer: it lacks its last event");
    stream_end_turn(stream);
}

static void begin_turn(stream_t *stream) {
    static const http2_handlers_t handlers = {.message = on_message, .ended = on_ended};
    static long conversations;
    static tb_buf_t packed;
    if (!stream->link)
        stream->link = tb_alloc(sizeof(link_t));
    link_t *link = stream->link;
    const size_t at = stream_port_index(stream);
    if (!link->connections[at])
        link->connections[at] = http2_open(ports[at], &handlers, stream);
    link->is_complete = false;

    Pb__TurnRequest request = PB__TURN_REQUEST__INIT;
    if (stream_starts_conversation(stream)) {
        snprintf(link->conversation, sizeof link->conversation, "c%ld-%ld", work.name,
                 conversations++);
        request.has_system_case = PB__TURN_REQUEST__HAS_SYSTEM_SYSTEM;
        request.system = to_field(work.system);
    }
    request.conversation = to_field(tb_str(link->conversation));
    request.messages = messages;
    request.n_messages = work.plan.deltas ? 1 : 2;
    request.finish = !work.plan.deltas;
    const size_t size = pb__turn_request__get_packed_size(&request);
    char *bytes = tb_buf_reserve(&packed, size);
    pb__turn_request__pack(&request, (uint8_t *)bytes);
    http2_call(link->connections[at], "/tightbeam.v1.TightbeamController/Turn",
               (tb_str_t){bytes, size});
}

const protocol_t grpc_protocol = {.name = "grpc", .prepare = prepare, .begin_turn = begin_turn};
