/* The transport to the sidecar daemon, as described in tightbeam-socket(7). */
#include "core/socket.h"

#include "conf/fixed_paths.h"
#include "core/crypto.h"
#include "history/limits.h"
#include "runtime/transport.h"
#include "sidecar/jsonrpc.h"

#include <inttypes.h>
#include <stdio.h>

static const tb_runtime_transport_handlers_t *handlers;
static tb_frames_t *frames, *unregistering;
static tb_id_t subscription_id;
static void (*unregistered)(void);
static bool asks_before_calls; /* As the latest answer with calls, on this connection, demands. */

static void hang_up(void) {
    tb_frames_close(frames);
    frames = NULL;
    asks_before_calls = false;
}

static void disconnect(const char *cause) {
    hang_up();
    handlers->down(cause);
}

static bool handle_message(const tb_source_t *params) {
    tb_message_t message;
    if (!tb_message_get(params, &message))
        return false;
    handlers->message(
        &(tb_delivery_t){.msg = {TB_USER, message.blocks, .block_count = message.block_count},
                         .id = tb_json_get_string(params->json, "id")});
    return true;
}

static bool handle_result(uint64_t number, const tb_source_t *result) {
    tb_answer_t answer = {.stop = tb_stop_parse(tb_json_get_string(result->json, "stop_reason")),
                          .is_replay = tb_json_get_bool(result->json, "replayed"),
                          .notice = tb_json_get_string(result->json, "notice")};
    if (!tb_message_get(result, &answer.msg))
        return false;
    if (answer.msg.call_count > 0)
        asks_before_calls = tb_json_get_bool(result->json, "ask_before_calls");
    handlers->answered(number, &answer);
    return true;
}

/* An error without an id is about the connection. An error without "data" means that the daemon
 * refused to start the turn. */
static bool handle_error(uint64_t number, const tb_source_t *error) {
    const tb_json_t *data = tb_json_get(error->json, "data");
    const tb_turn_error_t turn_error = {
        .code = tb_json_get_int32(error->json, "code"),
        .kind = tb_error_kind_parse(tb_json_get_string(data, "kind")),
        .retry_after_ms = (uint32_t)tb_json_get_count(data, "retry_after_ms"),
        .message = tb_source_text(error, "message"),
        .is_worth_retrying = tb_json_get_bool(data, "is_worth_retrying"),
        .notice = tb_json_get_string(data, "notice"),
    };
    if (number == 0)
        return tb_fail(error->err, "%.*s", TB_FMT(turn_error.message));
    tb_failure_t failure = tb_json_get_bool(data, "final") ? TB_FAILURE_FINAL : TB_FAILURE_PLAIN;
    if (turn_error.code == 503 && !data)
        failure = TB_FAILURE_TEMPORARY;
    handlers->failed(number, &turn_error, failure);
    return true;
}

static bool dispatch(const tb_jsonrpc_t *message, tb_pool_t *pool, tb_err_t *err) {
    if (tb_str_is(message->method, "human_message")) {
        const tb_source_t params = tb_jsonrpc_part(message, "params", pool, err);
        return handle_message(&params);
    }
    if (tb_str_is(message->method, "cancel"))
        handlers->cancel(TB_STR(""));
    if (message->method.len > 0)
        return true;
    const uint64_t number = tb_json_get_count(message->json, "id");
    const tb_source_t result = tb_jsonrpc_part(message, "result", pool, err);
    const tb_source_t error = tb_jsonrpc_part(message, "error", pool, err);
    return result.json ? handle_result(number, &result) : handle_error(number, &error);
}

static void on_frame(void *unused, tb_str_t frame) {
    (void)unused;
    tb_pool_t *pool = tb_pool_new();
    tb_jsonrpc_t message;
    tb_err_t err;
    if (tb_jsonrpc_parse(frame, &message, &err) || !dispatch(&message, pool, &err)) {
        tb_err_set(&err, "hung up after a frame from the daemon: %s", err.text);
        disconnect(err.text);
    }
    tb_jsonrpc_release(&message);
    tb_pool_free(pool);
}

static void on_ended(void *unused, tb_frames_end_t how) {
    (void)unused;
    disconnect(how == TB_FRAMES_CLOSED ? "the daemon has closed the connection"
                                       : "the daemon has stalled, or sent too long a frame");
}

static void connect_to_daemon(const tb_runtime_transport_handlers_t *new_handlers, bool is_busy) {
    static const tb_frames_handlers_t frame_handlers = {.frame = on_frame, .ended = on_ended};
    handlers = new_handlers;
    const tb_path_t path = tb_fixed_path(TB_SIDECAR_SOCKET);
    const int fd = tb_socket_connect_unix(path.text);
    if (fd < 0) {
        tb_err_t err;
        tb_err_set_errno(&err, "cannot connect to %s", path.text);
        handlers->down(err.text);
        return;
    }
    frames = tb_frames_open(fd, TB_REPLY_FRAME_MAX, &frame_handlers, NULL);
    tb_buf_t out = tb_jsonrpc_call(TB_STR(""), "register");
    tb_json_add_cstring(&out, "role", "runtime");
    tb_json_add_bool(&out, "retries", true);
    tb_json_add_bool(&out, "cancels", true);
    tb_json_add_bool(&out, "keeps_order", true);
    tb_json_add_bool(&out, "documents", true);
    subscription_id = tb_random_id();
    tb_json_add_cstring(&out, "subscription_id", subscription_id.hex);
    tb_json_add_flag(&out, "busy", is_busy);
    tb_jsonrpc_send(frames, &out);
    handlers->up();
}

static tb_buf_t begin_request(uint64_t number, const char *method) {
    char id[24];
    snprintf(id, sizeof id, "%" PRIu64, number);
    return tb_jsonrpc_call(tb_str(id), method);
}

static bool send_before_call(uint64_t number, size_t index) {
    if (!asks_before_calls)
        return false;
    tb_buf_t out = begin_request(number, "before_call");
    tb_json_add_uint(&out, "index", index);
    tb_jsonrpc_send(frames, &out);
    return true;
}

static void send_turn(uint64_t number, const tb_request_t *request) {
    tb_buf_t out = begin_request(number, "turn");
    TB_JSON_IN_ARRAY (&out, "messages")
        for (size_t i = 0; i < request->message_count; i++)
            TB_JSON_IN_OBJECT (&out, NULL)
                tb_message_put(&out, &request->messages[i]);
    if (request->has_system)
        tb_json_add_string(&out, "system", request->system);
    if (request->has_tools)
        tb_tools_put(&out, request->tools, request->tool_count);
    tb_json_add_optional(&out, "agent", request->agent);
    tb_json_add_optional(&out, "request_id", request->request_id);
    tb_json_add_optional(&out, "reply_to", request->reply_to);
    tb_json_add_flag(&out, "finish", request->finish);
    tb_jsonrpc_send(frames, &out);
}

static void on_unregister_answered(void *unused, tb_str_t frame) {
    (void)unused, (void)frame;
    unregistered();
}

static void on_unregister_ended(void *unused, tb_frames_end_t how) {
    (void)unused, (void)how;
    unregistered();
}

static void unregister(void (*done)(void)) {
    static const tb_frames_handlers_t frame_handlers = {.frame = on_unregister_answered,
                                                        .ended = on_unregister_ended};
    const int fd = tb_socket_connect_unix(tb_fixed_path(TB_SIDECAR_SOCKET).text);
    if (fd < 0) {
        done();
        return;
    }
    unregistered = done;
    unregistering = tb_frames_open(fd, TB_FRAME_MAX, &frame_handlers, NULL);
    tb_buf_t out = tb_jsonrpc_call(TB_STR("1"), "unregister");
    tb_json_add_cstring(&out, "subscription_id", subscription_id.hex);
    tb_jsonrpc_send(unregistering, &out);
}

static void close_all(void) {
    tb_frames_close(unregistering);
    unregistering = NULL;
    hang_up();
}

const tb_runtime_transport_t tb_runtime_socket_transport = {
    .peer = "the daemon",
    .refusals_max = TB_RETRIES_MAX,
    .connect = connect_to_daemon,
    .turn = send_turn,
    .before_call = send_before_call,
    .unsubscribe = unregister,
    .close = close_all,
};
