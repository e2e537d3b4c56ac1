/* JSON-RPC 2.0 in frames, for the daemon and its clients. tightbeam-socket(7) has the methods. */
#pragma once

#include "history/message_json.h"
#include "sidecar/frames.h"

enum {
    TB_JSONRPC_BAD_JSON = -32700,
    TB_JSONRPC_BAD_REQUEST = -32600,
    TB_JSONRPC_NO_METHOD = -32601,
    TB_JSONRPC_BAD_PARAMS = -32602,
    TB_JSONRPC_INTERNAL = -32603,
    TB_JSONRPC_NO_RUNTIME = -32000,
    TB_JSONRPC_FULL = -32001,
};

/* A parsed message. It points into its frame, which must outlive it. */
typedef struct {
    tb_pool_t *pool; /* Holds `json`. */
    const tb_json_t *json;
    tb_str_t id;     /* As JSON text. "0" if the message has no id. */
    tb_str_t method; /* Empty in a response. */
} tb_jsonrpc_t;

/* Returns 0, or an error's code with `err` filled. Release the message either way. */
int32_t tb_jsonrpc_parse(tb_str_t frame, tb_jsonrpc_t *message, tb_err_t *err);
void tb_jsonrpc_release(tb_jsonrpc_t *message);
/* Returns the member `key`: "params", "result" or "error". The result's `json` is NULL unless
 * that member is an object. */
tb_source_t tb_jsonrpc_part(const tb_jsonrpc_t *message, const char *key, tb_pool_t *pool,
                            tb_err_t *err);

/* Each starts a message, up to the opening brace of its params, result or error; the caller adds
 * the members. A call with an empty `id` is a notification. */
tb_buf_t tb_jsonrpc_call(tb_str_t id, const char *method);
tb_buf_t tb_jsonrpc_result(tb_str_t id);
tb_buf_t tb_jsonrpc_error(tb_str_t id, int32_t code, tb_str_t message);
/* Closes the open objects, sends the message and frees it. This function and the two below
 * accept NULL for `frames`. */
void tb_jsonrpc_send(tb_frames_t *frames, tb_buf_t *message);

void tb_jsonrpc_notify(tb_frames_t *frames, const char *method); /* With no params. */
void tb_jsonrpc_refuse(tb_frames_t *frames, tb_str_t id, int32_t code, const char *message);
