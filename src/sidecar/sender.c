#include "sidecar/sender.h"

#include "core/loop.h"
#include "history/image.h"
#include "history/limits.h"
#include "sidecar/agent.h"

#include <strings.h>

/* A message keeps its place this long for its files. After that it must not hold others up. */
#define PLACE_KEPT (2 * TB_SECOND)

/* It outlives its connection, so a sender need not wait for the answer. */
typedef struct {
    tb_inbox_message_t letter;
    tb_link_t link;
    tb_pool_t *pool; /* Holds the message itself. */
    tb_engine_t *engine;
    tb_peer_t *peer; /* NULL once it has gone. */
    size_t
        next_file; /* The block that the next frame fills; such a one has a length but no bytes. */
    tb_timer_t *lapse;
    bool was_queued;
    bool has_text;    /* Of the answer that is streaming. */
    tb_err_t failure; /* Told once the files have been read. */
} send_t;

#define SEND_OF(each) TB_OWNER(each, send_t, letter)

static tb_list_t sends = {{&sends.ends, &sends.ends}};

static tb_frames_t *frames_of(const send_t *send) {
    return send->peer ? send->peer->frames : NULL;
}

/* The inbox must not hold it. */
static void release(send_t *send) {
    if (send->peer) {
        send->peer->state = NULL;
        tb_frames_pause(send->peer->frames, false);
    }
    tb_list_remove(&send->link);
    tb_timer_free(send->lapse);
    tb_pool_free(send->pool);
}

static void tell_error(const send_t *send, tb_str_t cause, int32_t code) {
    tb_buf_t out = tb_jsonrpc_call(TB_STR(""), "error");
    tb_json_add_string(&out, "message", cause);
    if (code)
        tb_json_add_int(&out, "code", code);
    tb_jsonrpc_send(frames_of(send), &out);
}

static void fail(send_t *send, const char *cause) {
    tb_inbox_withdraw(&send->letter);
    if (send->letter.is_incomplete) {
        tb_err_set(&send->failure, "%s", cause);
        return;
    }
    tell_error(send, tb_str(cause), 0);
    release(send);
}

void tb_senders_fail(bool all, const char *cause) {
    TB_LIST_EACH (link, &sends) {
        send_t *send = TB_OWNER(link, send_t, link);
        if (all || !tb_inbox_message_is_delivered(&send->letter))
            fail(send, cause);
    }
}

/* ---- What the inbox tells ---- */

static void on_delivered(tb_inbox_message_t *letter) {
    if (SEND_OF(letter)->was_queued)
        tb_jsonrpc_notify(frames_of(SEND_OF(letter)), "delivered");
}

static void on_text(tb_inbox_message_t *letter, tb_str_t text) {
    SEND_OF(letter)->has_text = true;
    tb_peer_output(SEND_OF(letter)->peer, &(tb_event_t){TB_EVENT_TEXT, .text = text});
}

static void on_answered(tb_inbox_message_t *letter, const tb_record_t *answer, bool is_replay) {
    (void)answer, (void)is_replay;
    if (SEND_OF(letter)->has_text)
        on_text(letter, TB_STR("\n"));
    SEND_OF(letter)->has_text = false;
}

static void on_ended(tb_inbox_message_t *letter, tb_task_end_t end, const tb_turn_error_t *fault) {
    send_t *send = SEND_OF(letter);
    tb_inbox_withdraw(letter);
    if (end == TB_TASK_DONE)
        tb_jsonrpc_notify(frames_of(send), "end_turn");
    else
        tell_error(send, tb_agent_error_for_sender(send->pool, letter, fault),
                   end == TB_TASK_FAILED ? fault->code : 0);
    release(send);
}

/* ---- The request ---- */

static bool read_announcement(const tb_json_t *item, tb_block_t *block, tb_err_t *err) {
    static const char *const types[] = {"image/png", "image/jpeg", "image/gif", "image/webp"};
    char type[16];
    tb_str_copy(type, sizeof type, tb_json_get_string(item, "mime_type"));
    const double size = tb_json_number(tb_json_get(item, "size"));
    size_t i = 0;
    while (i < TB_COUNT(types) && strcasecmp(type, types[i]) != 0)
        i++;
    if (i == TB_COUNT(types))
        return tb_fail(err, "unsupported file type; send a PNG, JPEG, GIF or WebP image, with its "
                            "mime_type");
    if (size > (double)TB_INBOX_MESSAGE_MAX)
        return tb_fail(err, "the file is too large, past the limit of 11 MiB; send a smaller one");
    if (size < 1 || size != (double)(size_t)size)
        return tb_fail(err, "size must be the file's length in bytes, above 0");
    *block = (tb_block_t){TB_IMAGE, {NULL, (size_t)size}, tb_str(types[i])};
    return true;
}

static bool label_image(tb_block_t *block, tb_err_t *err) {
    tb_image_t image;
    if (!tb_image_inspect(block->data, &image))
        return tb_fail(err, "the bytes are not a PNG, JPEG, GIF or WebP image; send one of those");
    block->media_type = tb_str(image.media_type);
    return true;
}

static bool read_block(tb_pool_t *pool, const tb_json_t *item, tb_block_t *block, tb_err_t *err) {
    if (tb_str_is(tb_json_get_string(item, "type"), "file_incoming"))
        return read_announcement(item, block, err);
    return tb_block_get(pool, item, block, err) &&
           (block->type == TB_TEXT || label_image(block, err));
}

static bool read_content(send_t *send, const tb_source_t *params) {
    tb_message_t *msg = &send->letter.msg;
    const tb_json_t *list;
    if (!tb_source_list(params, "content", &list))
        return tb_fail(params->err, "%s; send a list of blocks", params->err->text);
    msg->block_count = tb_json_item_count(list);
    if (msg->block_count == 0 || msg->block_count > TB_BLOCKS_MAX)
        return tb_fail(params->err, "content must have 1 to %d blocks", TB_BLOCKS_MAX);
    msg->blocks = TB_NEW(send->pool, tb_block_t, msg->block_count);
    const tb_json_t *item = tb_json_first_item(list);
    for (size_t i = 0; item; i++, item = item->next)
        if (!read_block(send->pool, item, &msg->blocks[i], params->err))
            return tb_fail(params->err, "content[%zu]: %s", i, params->err->text);
    send->letter.size = tb_message_json_size(msg);
    return send->letter.size <= TB_INBOX_MESSAGE_MAX ||
           tb_fail(params->err,
                   "the message is too large, past the limit of %zu MiB as JSON, or 11 MiB of "
                   "images; send less",
                   TB_INBOX_MESSAGE_MAX / TB_MIB);
}

/* Reads on if a file is to come. Else the peer's next request waits for the end of this one. */
static void await_file(send_t *send) {
    const tb_message_t *msg = &send->letter.msg;
    while (send->next_file < msg->block_count &&
           (msg->blocks[send->next_file].data.ptr || msg->blocks[send->next_file].type == TB_TEXT))
        send->next_file++;
    send->letter.is_incomplete = send->next_file < msg->block_count;
    if (send->letter.is_incomplete)
        tb_frames_expect(send->peer->frames);
    else
        tb_frames_pause(send->peer->frames, true);
}

static void on_lapse(void *ctx) {
    send_t *send = ctx;
    if (send->letter.is_incomplete)
        tb_inbox_withdraw(&send->letter);
}

static int32_t check(send_t *send, const tb_source_t *params) {
    if (!read_content(send, params))
        return TB_JSONRPC_BAD_PARAMS;
    const char *obstacle = tb_engine_is_draining(send->engine) ? TB_STOPPING_TEXT
                           : !tb_agent_is_connected()          ? "runtime not connected"
                                                               : NULL;
    if (obstacle) {
        tb_err_set(params->err, "%s", obstacle);
        return TB_JSONRPC_NO_RUNTIME;
    }
    return tb_inbox_has_room(tb_engine_inbox(send->engine), send->letter.size, params->err)
               ? 0
               : TB_JSONRPC_FULL;
}

static void on_request(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    static const tb_inbox_message_handlers_t handlers = {on_delivered, on_text, on_answered,
                                                         on_ended};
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
    if (send->letter.is_incomplete)
        tb_timer_set(send->lapse = tb_timer_new(on_lapse, send), PLACE_KEPT);
    send->was_queued = !tb_inbox_post(tb_engine_inbox(send->engine), &send->letter);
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
    tb_block_t *block = &send->letter.msg.blocks[at];
    tb_err_t err;
    if (frame.len != block->data.len) {
        /* There is no telling what the frames after it are. */
        tb_err_set(&err,
                   "content[%zu]: the file's frame has %zu bytes, but its size was given as %zu",
                   at, frame.len, block->data.len);
        tell_error(send, tb_str(err.text), TB_JSONRPC_BAD_PARAMS);
        tb_peer_close(peer);
        return true;
    }
    block->data = tb_pool_copy(send->pool, frame);
    if (!label_image(block, &err)) {
        tb_err_set(&err, "content[%zu]: %s", at, err.text);
        fail(send, err.text);
    }
    await_file(send);
    if (send->letter.is_incomplete)
        return true;
    err = send->failure;
    if (err.text[0] || (!tb_inbox_message_is_posted(&send->letter) &&
                        !tb_inbox_has_room(tb_engine_inbox(send->engine), send->letter.size, &err)))
        fail(send, err.text);
    else
        tb_inbox_post(tb_engine_inbox(send->engine), &send->letter);
    return true;
}

static void on_left(tb_peer_t *peer) {
    send_t *send = peer->state;
    if (!send)
        return;
    send->peer = NULL;
    if (!send->letter.is_incomplete)
        return;
    tb_inbox_withdraw(&send->letter);
    release(send);
}

void tb_sender_begin(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params) {
    static const tb_peer_role_t role = {.request = on_request, .raw = on_raw, .left = on_left};
    peer->role = &role;
    on_request(peer, message, params);
}
