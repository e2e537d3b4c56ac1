#include "sidecar/listener.h"

#include "core/memory_account.h"
#include "net/acceptor.h"
#include "net/stalls.h"
#include "sidecar/batch.h"
#include "sidecar/controls.h"
#include "sidecar/runtime_peer.h"
#include "sidecar/sender.h"

#include <stdlib.h>

#define CONNECTIONS_MAX 512
#define NO_MEMORY_TEXT                                                                             \
    "the daemon has no memory free for this frame; try again, or raise max_memory_mib"

static struct {
    tb_engine_t *engine;
    tb_acceptor_t *acceptor;
    tb_list_t peers;
} listener;

/* ---- Peers ---- */

void tb_peer_close(tb_peer_t *peer) {
    if (peer->role)
        peer->role->left(peer);
    tb_frames_close(peer->frames);
    tb_list_remove(&peer->link);
    free(peer);
}

void tb_peer_output(tb_peer_t *peer, const tb_event_t *event) {
    if (!peer)
        return;
    tb_buf_t out = tb_jsonrpc_call(TB_STR(""), "output");
    tb_json_add_cstring(&out, "stream", "content");
    TB_JSON_IN_OBJECT (&out, "data") {
        if (event->type == TB_EVENT_CALL_START) {
            tb_json_add_cstring(&out, "type", "tool_use_start");
            tb_json_add_string(&out, "id", event->call.id);
            tb_json_add_string(&out, "name", event->call.name);
        } else {
            tb_json_add_cstring(&out, "type",
                                event->type == TB_EVENT_TEXT        ? "text"
                                : event->type == TB_EVENT_REASONING ? "reasoning"
                                                                    : "tool_use_input");
            tb_json_add_string(&out, "text", event->text);
        }
    }
    tb_jsonrpc_send(peer->frames, &out);
}

void tb_peer_error(tb_peer_t *peer, tb_str_t cause, int32_t code) {
    tb_buf_t out = tb_jsonrpc_call(TB_STR(""), "error");
    tb_json_add_string(&out, "message", cause);
    if (code)
        tb_json_add_int(&out, "code", code);
    tb_jsonrpc_send(peer ? peer->frames : NULL, &out);
}

typedef struct {
    const char *name;
    /* Gives a peer its role. NULL for a method that cannot come first. */
    void (*begin)(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
    bool needs_params;
} method_t;

static const method_t *find_method(tb_str_t name) {
    static const method_t methods[] = {
        {"register", tb_runtime_peer_register, true},
        {"unregister", tb_runtime_peer_unregister, true},
        {"turn", NULL, true},
        {"before_call", NULL, true},
        {"send", tb_sender_begin, true},
        {"cancel", tb_controls_cancel, false},
        {"watch", tb_controls_watch, false},
    };
    for (size_t i = 0; i < TB_COUNT(methods); i++)
        if (tb_str_is(name, methods[i].name))
            return &methods[i];
    return NULL;
}

static void route(tb_peer_t *peer, const tb_jsonrpc_t *message) {
    tb_err_t err;
    const tb_source_t params = tb_jsonrpc_part(message, "params", NULL, &err);
    const method_t *method = find_method(message->method);
    if (message->method.len == 0)
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_REQUEST,
                          "the request has no method");
    else if (!method)
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_NO_METHOD,
                          "unknown method; call register, unregister, turn, send, cancel or watch");
    else if (!params.json && method->needs_params)
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_REQUEST,
                          "the request has no params; send them as an object");
    else if (peer->role)
        peer->role->request(peer, message, &params);
    else if (method->begin)
        method->begin(peer, message, &params);
    else
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_REQUEST, "register first");
}

static void on_ended(void *ctx, tb_frames_end_t end);

/* A value takes at least two bytes. They are counted only if the worst case would not fit. */
static bool has_room_for_tree(tb_str_t frame) {
    return tb_memory_fits(tb_json_tree_size(frame.len / 2)) ||
           tb_memory_make_room(TB_STR(TB_DEFAULT_CLIENT),
                               tb_json_tree_size(tb_json_count_values(frame)));
}

static void on_frame(void *ctx, tb_str_t frame) {
    tb_peer_t *peer = ctx;
    if (peer->role && peer->role->raw && peer->role->raw(peer, frame))
        return;
    if (!has_room_for_tree(frame)) {
        on_ended(peer, TB_FRAMES_NO_MEMORY);
        return;
    }
    tb_jsonrpc_t message;
    tb_err_t err;
    const int32_t code = tb_jsonrpc_parse(frame, &message, &err);
    if (code)
        tb_jsonrpc_refuse(peer->frames, message.id, code, err.text);
    else
        route(peer, &message);
    if (!peer->role)
        tb_frames_expect(peer->frames);
    tb_jsonrpc_release(&message);
}

static void on_ended(void *ctx, tb_frames_end_t end) {
    static const char *const causes[] = {
        [TB_FRAMES_TOO_LONG] = "a frame is longer than the limit of 16 MiB; send less, after its "
                               "length as a big-endian u32",
        [TB_FRAMES_TOO_SLOW] = "no whole frame came within 60 s",
        [TB_FRAMES_UNREAD] = "more than 64 MiB was left unread",
        [TB_FRAMES_NO_MEMORY] = NO_MEMORY_TEXT,
        [TB_FRAMES_STALLED] = TB_STALLED_TEXT,
    };
    tb_peer_t *peer = ctx;
    if (causes[end]) {
        const bool is_for_memory = end == TB_FRAMES_NO_MEMORY || end == TB_FRAMES_STALLED;
        tb_log(TB_WARN, "closing a connection: %s", causes[end]);
        tb_jsonrpc_refuse(peer->frames, TB_STR("0"), is_for_memory ? 503 : TB_JSONRPC_BAD_REQUEST,
                          causes[end]);
    }
    tb_peer_close(peer);
}

/* ---- The listener ---- */

static void on_connection(void *unused, int fd) {
    (void)unused;
    static const tb_frames_handlers_t handlers = {.frame = on_frame, .ended = on_ended};
    tb_peer_t *peer = tb_alloc(sizeof *peer);
    peer->engine = listener.engine;
    peer->frames = tb_frames_open(fd, TB_FRAME_MAX, &handlers, peer);
    tb_list_append(&listener.peers, &peer->link);
    tb_frames_expect(peer->frames);
    if (tb_frames_count() <= CONNECTIONS_MAX)
        return;
    tb_jsonrpc_refuse(
        peer->frames, TB_STR("0"), TB_JSONRPC_FULL,
        "the daemon is at its limit of " TB_TEXT_OF(CONNECTIONS_MAX) " connections; close some");
    tb_peer_close(peer);
}

bool tb_sidecar_open(tb_engine_t *engine, tb_err_t *err) {
    const tb_conf_t *conf = tb_engine_conf(engine);
    const tb_address_t address = {.is_unix = true, .place = tb_str(conf->sidecar.socket)};
    listener.acceptor = tb_acceptor_open(&address, 0600, on_connection, NULL, err);
    if (!listener.acceptor)
        return tb_fail(
            err,
            "cannot listen on %s: %s; give the daemon a directory of its own that it can write",
            conf->sidecar.socket, err->text);
    listener.engine = engine;
    tb_list_init(&listener.peers);
    return true;
}

void tb_sidecar_drain(void) {
    if (!listener.acceptor)
        return;
    tb_acceptor_close(listener.acceptor);
    listener.acceptor = NULL;
    tb_senders_fail(false, TB_STOPPING_TEXT);
    tb_batch_drain();
}

void tb_sidecar_close(void) {
    if (!listener.engine)
        return;
    tb_senders_fail(true, TB_STOPPING_TEXT);
    for (tb_link_t *link; (link = tb_list_last(&listener.peers));)
        tb_peer_close(TB_OWNER(link, tb_peer_t, link));
    tb_frames_finish();
    tb_batch_forget();
}
