#include "sidecar/sender.h"

#include "core/loop.h"
#include "core/memory_account.h"
#include "history/limits.h"
#include "sidecar/runtime_peer.h"
#include "sidecar/send_content.h"

/* How long a message keeps its place in the inbox while its files arrive. After that it loses
 * the place, so that it does not block other messages. */
#define PLACE_TIMEOUT (2 * TB_SECOND)
#define TASK_ID_MAX 64

/* One `send` request. The request outlives its connection, so a sender may disconnect without
 * waiting for the answer. */
typedef struct {
    tb_inbox_message_t message;
    tb_link_t link;
    tb_pool_t *pool; /* Holds the message itself. */
    tb_memory_share_t memory;
    tb_engine_t *engine;
    tb_peer_t *peer; /* NULL once the sender has disconnected. */
    /* The index of the block that the next frame fills. Such a block has a length but no
     * bytes yet. */
    size_t next_file;
    tb_timer_t *place_timer;
    tb_str_t task_id; /* By which the sender can cancel it, or empty. */
    bool was_queued;
    bool has_text;    /* The answer that is streaming has had text. */
    tb_err_t failure; /* An error to report after the remaining files have been read. */
} send_t;

#define SEND_OF(each) TB_OWNER(each, send_t, message)

static tb_list_t sends = {{&sends.ends, &sends.ends}};

static tb_frames_t *frames_of(const send_t *send) {
    return send->peer ? send->peer->frames : NULL;
}

/* Frees the request. Its message must not be in the inbox. */
static void release(send_t *send) {
    if (send->peer) {
        send->peer->state = NULL;
        tb_frames_pause(send->peer->frames, false);
    }
    tb_list_remove(&send->link);
    tb_timer_free(send->place_timer);
    tb_memory_set(&send->memory, 0);
    tb_pool_free(send->pool);
}

static void fail(send_t *send, const char *cause) {
    tb_inbox_withdraw(&send->message);
    if (send->message.is_incomplete) {
        tb_err_set(&send->failure, "%s", cause);
        return;
    }
    tb_peer_error(send->peer, tb_str(cause), 0);
    release(send);
}

void tb_senders_fail(bool all, const char *cause) {
    TB_LIST_EACH (link, &sends) {
        send_t *send = TB_OWNER(link, send_t, link);
        if (all || !tb_inbox_message_is_delivered(&send->message))
            fail(send, cause);
    }
}

tb_inbox_message_t *tb_senders_find(tb_str_t task_id) {
    TB_LIST_EACH (link, &sends) {
        send_t *send = TB_OWNER(link, send_t, link);
        if (tb_str_eq(send->task_id, task_id) && tb_inbox_message_is_posted(&send->message))
            return &send->message;
    }
    return NULL;
}

/* ---- Callbacks from the inbox ---- */

static void on_delivered(tb_inbox_message_t *message) {
    if (SEND_OF(message)->was_queued)
        tb_jsonrpc_notify(frames_of(SEND_OF(message)), "delivered");
}

static void on_text(tb_inbox_message_t *message, tb_str_t text) {
    SEND_OF(message)->has_text = true;
    tb_peer_output(SEND_OF(message)->peer, &(tb_event_t){TB_EVENT_TEXT, .text = text});
}

static void on_answered(tb_inbox_message_t *message, const tb_record_t *answer, bool is_replay) {
    (void)answer, (void)is_replay;
    if (SEND_OF(message)->has_text)
        on_text(message, TB_STR("\n"));
    SEND_OF(message)->has_text = false;
}

/* A shortfall is an error if it leaves the sender with no final answer, and otherwise a warning. */
static void send_end(const send_t *send) {
    const tb_shortfall_t shortfall = send->message.shortfall;
    const tb_str_t cause = tb_str(tb_shortfall_texts[shortfall].for_operator);
    if (shortfall == TB_SHORTFALL_NONE) {
        tb_jsonrpc_notify(frames_of(send), "end_turn");
    } else if (shortfall == TB_SHORTFALL_CUT_BEFORE_TEXT || shortfall == TB_SHORTFALL_UNFINISHED ||
               !send->message.has_had_text) {
        tb_peer_error(send->peer, cause, 0);
    } else {
        tb_buf_t out = tb_jsonrpc_call(TB_STR(""), "end_turn");
        tb_json_add_string(&out, "warning", cause);
        tb_jsonrpc_send(frames_of(send), &out);
    }
}

static void on_ended(tb_inbox_message_t *message, tb_task_end_t end, const tb_turn_error_t *error) {
    send_t *send = SEND_OF(message);
    tb_inbox_withdraw(message);
    if (message->is_incomplete) {
        /* Only a cancel ends a message whose files are still to come. */
        fail(send, error->message.ptr);
        return;
    }
    if (end == TB_TASK_DONE)
        send_end(send);
    else
        tb_peer_error(send->peer, tb_runtime_peer_error_for_sender(send->pool, message, error),
                      end == TB_TASK_ABANDONED ? 0 : error->code);
    release(send);
}

/* ---- The request ---- */

/* Waits for the next file, if one is missing. Otherwise pauses the connection, so that the
 * peer's next request waits until this request has ended. */
static void await_file(send_t *send) {
    const tb_message_t *msg = &send->message.msg;
    while (send->next_file < msg->block_count &&
           (msg->blocks[send->next_file].data.ptr || msg->blocks[send->next_file].type == TB_TEXT))
        send->next_file++;
    send->message.is_incomplete = send->next_file < msg->block_count;
    if (send->message.is_incomplete)
        tb_frames_expect(send->peer->frames);
    else
        tb_frames_pause(send->peer->frames, true);
}

static void on_place_expired(void *ctx) {
    send_t *send = ctx;
    if (send->message.is_incomplete)
        tb_inbox_withdraw(&send->message);
}

/* Sent messages are not stored, so they wait in memory. They must leave room for their turns. */
static bool take_memory(send_t *send, tb_err_t *err) {
    const size_t size = send->message.size, held = tb_memory_used_for(TB_MEMORY_INBOX);
    const size_t most = 2 * tb_inbox_memory_part();
    const bool is_small = size <= TB_SMALL_CONTENT_MAX;
    if (!is_small && ((held > most / 4 && held + size > most) ||
                      !tb_memory_make_room(TB_STR(TB_DEFAULT_CLIENT), size)))
        return tb_fail(err, "the inbox is full, since max_memory_mib leaves no room for this "
                            "message; try again later, or raise that setting");
    send->memory.use = TB_MEMORY_INBOX;
    tb_memory_set(&send->memory, size);
    return true;
}

static int32_t check(send_t *send, const tb_source_t *params) {
    if (!tb_send_content_read(send->pool, params, &send->message))
        return TB_JSONRPC_BAD_PARAMS;
    const tb_str_t task_id = tb_json_get_string(params->json, "task_id");
    if (task_id.len > TASK_ID_MAX) {
        tb_err_set(params->err, "task_id is longer than the limit of %d bytes", TASK_ID_MAX);
        return TB_JSONRPC_BAD_PARAMS;
    }
    send->task_id = tb_pool_copy(send->pool, task_id);
    const char *unavailable_reason = tb_engine_is_draining(send->engine) ? TB_STOPPING_TEXT
                                     : !tb_runtime_peer_is_connected()   ? "runtime not connected"
                                                                         : NULL;
    if (unavailable_reason) {
        tb_err_set(params->err, "%s", unavailable_reason);
        return TB_JSONRPC_NO_RUNTIME;
    }
    return tb_inbox_has_room(tb_engine_inbox(send->engine), send->message.size, params->err) &&
                   take_memory(send, params->err)
               ? 0
               : TB_JSONRPC_FULL;
}

static void on_request(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    static const tb_inbox_message_handlers_t handlers = {
        .delivered = on_delivered, .text = on_text, .answered = on_answered, .ended = on_ended};
    if (!tb_str_is(message->method, "send")) {
        tb_jsonrpc_refuse(peer->frames, message->id, TB_JSONRPC_BAD_REQUEST,
                          "this connection is a sender's; register first, on another");
        return;
    }
    tb_pool_t *pool = tb_pool_new();
    send_t *send = TB_NEW(pool, send_t, 1);
    *send = (send_t){
        {&handlers, .id = tb_random_id()}, .pool = pool, .engine = peer->engine, .peer = peer};
    const int32_t code = check(send, params);
    if (code) {
        tb_jsonrpc_refuse(peer->frames, message->id, code, params->err->text);
        release(send);
        return;
    }
    peer->state = send;
    tb_list_append(&sends, &send->link);
    await_file(send);
    if (send->message.is_incomplete)
        tb_timer_set(send->place_timer = tb_timer_new(on_place_expired, send), PLACE_TIMEOUT);
    send->was_queued = !tb_inbox_post(tb_engine_inbox(send->engine), &send->message);
    tb_buf_t out = tb_jsonrpc_result(message->id);
    tb_json_add_cstring(&out, "status", send->was_queued ? "queued" : "delivered");
    tb_jsonrpc_send(peer->frames, &out);
}

/* ---- Files ---- */

static bool on_raw(tb_peer_t *peer, tb_str_t frame) {
    send_t *send = peer->state;
    if (!send)
        return false;
    const size_t at = send->next_file;
    tb_block_t *block = &send->message.msg.blocks[at];
    tb_err_t err;
    if (frame.len != block->data.len) {
        /* The connection is closed, because later frames could be either files or requests. */
        tb_err_set(&err,
                   "content[%zu]: the file's frame has %zu bytes, but its size was given as %zu",
                   at, frame.len, block->data.len);
        tb_peer_error(send->peer, tb_str(err.text), TB_JSONRPC_BAD_PARAMS);
        tb_peer_close(peer);
        return true;
    }
    block->data = tb_pool_copy(send->pool, frame);
    if (!tb_send_content_check_file(block, &err)) {
        tb_err_set(&err, "content[%zu]: %s", at, err.text);
        fail(send, err.text);
    }
    await_file(send);
    if (send->message.is_incomplete)
        return true;
    err = send->failure;
    if (err.text[0] ||
        (!tb_inbox_message_is_posted(&send->message) &&
         !tb_inbox_has_room(tb_engine_inbox(send->engine), send->message.size, &err)))
        fail(send, err.text);
    else
        tb_inbox_post(tb_engine_inbox(send->engine), &send->message);
    return true;
}

static void on_left(tb_peer_t *peer) {
    send_t *send = peer->state;
    if (!send)
        return;
    send->peer = NULL;
    if (!send->message.is_incomplete)
        return;
    tb_inbox_withdraw(&send->message);
    release(send);
}

void tb_sender_begin(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    static const tb_peer_role_t role = {.request = on_request, .raw = on_raw, .left = on_left};
    peer->role = &role;
    on_request(peer, message, params);
}
