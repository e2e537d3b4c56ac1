#include "grpc/outbox.h"

#include "core/buf.h"
#include "grpc/wire.h"

#include <stdlib.h>

/* Keeps a merged delta far below the 4 MiB that gRPC clients take by default. */
#define MERGED_MAX (256 * TB_KIB)

typedef struct {
    tb_link_t link;
    tb_event_type_t type;
    tb_buf_t bytes; /* A delta's text, or a call's id and then its name. */
    size_t id_len;
} waiting_t;

void tb_outbox_init(tb_outbox_t *outbox, tb_rpc_t *rpc, bool is_server) {
    *outbox = (tb_outbox_t){.rpc = rpc, .is_server = is_server};
    tb_list_init(&outbox->waiting);
}

static void send_event(const tb_outbox_t *outbox, const tb_event_t *event) {
    tb_pool_t *pool = tb_pool_new();
    const ProtobufCMessage *message = tb_wire_from_event(pool, event);
    if (!tb_event_is_last(event))
        tb_rpc_send(outbox->rpc, message);
    else if (outbox->is_server)
        tb_rpc_finish(outbox->rpc, message);
    else
        tb_rpc_send_last(outbox->rpc, message);
    tb_pool_free(pool);
}

static void forget(tb_outbox_t *outbox, tb_link_t *link) {
    waiting_t *waiting = TB_OWNER(link, waiting_t, link);
    outbox->bytes -= waiting->bytes.len;
    tb_list_remove(link);
    tb_buf_free(&waiting->bytes);
    free(waiting);
}

static void send_waiting(tb_outbox_t *outbox, tb_link_t *link) {
    const waiting_t *waiting = TB_OWNER(link, waiting_t, link);
    const tb_str_t bytes = tb_buf_str(&waiting->bytes);
    tb_event_t event = {waiting->type, .text = bytes};
    if (waiting->type == TB_EVENT_CALL_START)
        event.call = (tb_tool_call_t){.id = {bytes.ptr, waiting->id_len},
                                      .name = tb_str_skip(bytes, waiting->id_len)};
    send_event(outbox, &event);
    forget(outbox, link);
}

static void keep(tb_outbox_t *outbox, const tb_event_t *event) {
    tb_link_t *last = tb_list_last(&outbox->waiting);
    waiting_t *waiting = last ? TB_OWNER(last, waiting_t, link) : NULL;
    if (!waiting || waiting->type != event->type || event->type == TB_EVENT_CALL_START ||
        waiting->bytes.len >= MERGED_MAX) {
        waiting = tb_alloc(sizeof *waiting);
        waiting->type = event->type;
        tb_list_append(&outbox->waiting, &waiting->link);
    }
    outbox->bytes -= waiting->bytes.len;
    if (event->type == TB_EVENT_CALL_START) {
        waiting->id_len = event->call.id.len;
        tb_buf_add(&waiting->bytes, event->call.id);
        tb_buf_add(&waiting->bytes, event->call.name);
    } else {
        tb_buf_add(&waiting->bytes, event->text);
    }
    outbox->bytes += waiting->bytes.len;
}

void tb_outbox_put(tb_outbox_t *outbox, const tb_event_t *event) {
    if (tb_event_is_last(event)) {
        TB_LIST_EACH (link, &outbox->waiting)
            send_waiting(outbox, link);
        send_event(outbox, event);
    } else if (tb_event_is_relayed(event) || event->type == TB_EVENT_USAGE ||
               (!tb_rpc_busy(outbox->rpc) && !tb_list_first(&outbox->waiting))) {
        send_event(outbox, event);
    } else if (event->type != TB_EVENT_ALIVE) {
        keep(outbox, event);
    }
}

void tb_outbox_flush(tb_outbox_t *outbox) {
    tb_link_t *link = tb_list_first(&outbox->waiting);
    if (link)
        send_waiting(outbox, link);
}

void tb_outbox_clear(tb_outbox_t *outbox) {
    TB_LIST_EACH (link, &outbox->waiting)
        forget(outbox, link);
}
