#include "sidecar/controls.h"

#include "sidecar/runtime_peer.h"
#include "sidecar/sender.h"

#include <stdlib.h>

static void refuse_request(tb_peer_t *peer, const tb_jsonrpc_t *message,
                           const tb_source_t *params) {
    (void)params;
    tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_REQUEST,
                      "cancel and watch each need a connection to themselves; open another");
}

static void reply_with_status(tb_peer_t *peer, tb_str_t id, const char *status) {
    tb_buf_t out = tb_jsonrpc_result(id);
    tb_json_add_cstring(&out, "status", status);
    tb_jsonrpc_send(peer->frames, &out);
}

/* ---- cancel ---- */

typedef struct {
    tb_cancel_waiter_t waiter;
    tb_peer_t *peer;
    tb_buf_t id;
} cancel_t;

static void on_cancelled(tb_cancel_waiter_t *waiter, bool was_running, const char *failure) {
    const cancel_t *cancel = TB_OWNER(waiter, cancel_t, waiter);
    const tb_str_t id = tb_buf_str(&cancel->id);
    if (failure) {
        tb_err_t err;
        tb_err_set(&err, "any task has been stopped, but the log does not say so: %s", failure);
        tb_jsonrpc_refuse(cancel->peer->frames, id, TB_JSONRPC_INTERNAL, err.text);
    } else {
        reply_with_status(cancel->peer, id, was_running ? "cancelled" : "idle");
    }
    tb_frames_expect(cancel->peer->frames); /* So that the connection does not stay for ever. */
}

static void on_canceller_left(tb_peer_t *peer) {
    cancel_t *cancel = peer->state;
    tb_cancel_waiter_leave(&cancel->waiter);
    tb_buf_free(&cancel->id);
    free(cancel);
}

void tb_controls_cancel(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    static const tb_peer_role_t role = {.request = refuse_request, .left = on_canceller_left};
    const tb_json_t *task_id = tb_json_get(params->json, "task_id");
    if (task_id && tb_json_string(task_id).len == 0) {
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_PARAMS,
                          "task_id must be the text that was given to send");
        return;
    }
    cancel_t *cancel = tb_alloc(sizeof *cancel);
    *cancel = (cancel_t){.waiter.done = on_cancelled, .peer = peer};
    tb_buf_add(&cancel->id, message->id);
    peer->role = &role;
    peer->state = cancel;
    tb_inbox_message_t *own = task_id ? tb_senders_find(tb_json_string(task_id)) : NULL;
    if (!task_id || (own && tb_inbox_message_is_delivered(own)))
        tb_runtime_peer_cancel(peer->engine, &cancel->waiter);
    else if (own)
        tb_inbox_cancel_message(own, &cancel->waiter);
    else
        on_cancelled(&cancel->waiter, false, NULL);
}

/* ---- watch ---- */

typedef struct {
    tb_watcher_t watcher;
    tb_peer_t *peer;
} watch_t;

static void on_text(tb_watcher_t *watcher, tb_str_t text) {
    tb_peer_output(TB_OWNER(watcher, watch_t, watcher)->peer,
                   &(tb_event_t){TB_EVENT_TEXT, .text = text});
}

static void on_task_ended(tb_watcher_t *watcher, const tb_turn_error_t *error) {
    tb_peer_t *peer = TB_OWNER(watcher, watch_t, watcher)->peer;
    if (!error) {
        tb_jsonrpc_notify(peer->frames, "end_turn");
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    tb_peer_error(peer, tb_runtime_peer_error_for_watcher(pool, error), error->code);
    tb_pool_free(pool);
}

static void on_watcher_left(tb_peer_t *peer) {
    watch_t *watch = peer->state;
    tb_list_remove(&watch->watcher.link);
    free(watch);
}

void tb_controls_watch(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    static const tb_peer_role_t role = {.request = refuse_request, .left = on_watcher_left};
    (void)params;
    watch_t *watch = tb_alloc(sizeof *watch);
    *watch = (watch_t){{.text = on_text, .task_ended = on_task_ended}, peer};
    peer->role = &role;
    peer->state = watch;
    tb_inbox_watch(tb_engine_inbox(peer->engine), &watch->watcher);
    reply_with_status(peer, message->id, "watching");
}
