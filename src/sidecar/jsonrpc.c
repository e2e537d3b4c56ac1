#include "sidecar/jsonrpc.h"

#include "core/utf8.h"

#define ID_MAX 1024

int32_t tb_jsonrpc_parse(tb_str_t frame, tb_jsonrpc_t *message, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    *message = (tb_jsonrpc_t){pool, tb_json_read(pool, frame, err), .id = TB_STR("0")};
    if (!message->json) {
        tb_err_set(err, "the frame is %s; send one JSON-RPC 2.0 object in each", err->text);
        return TB_JSONRPC_BAD_JSON;
    }
    const tb_json_t *id = tb_json_get(message->json, "id");
    if ((tb_json_is(id, TB_JSON_NUMBER) || tb_json_is(id, TB_JSON_STRING)) &&
        id->span.len <= ID_MAX && tb_utf8_valid(id->span))
        message->id = id->span;
    message->method = tb_json_get_string(message->json, "method");
    if (tb_str_is(tb_json_get_string(message->json, "jsonrpc"), "2.0"))
        return 0;
    tb_err_set(err, "the frame is not JSON-RPC 2.0; send an object with \"jsonrpc\":\"2.0\"");
    return TB_JSONRPC_BAD_REQUEST;
}

void tb_jsonrpc_release(tb_jsonrpc_t *message) {
    tb_pool_free(message->pool);
}

tb_source_t tb_jsonrpc_part(const tb_jsonrpc_t *message, const char *key, tb_pool_t *pool,
                            tb_err_t *err) {
    const tb_json_t *part = tb_json_get(message->json, key);
    return (tb_source_t){pool, tb_json_is(part, TB_JSON_OBJECT) ? part : NULL, err};
}

static tb_buf_t begin(tb_str_t id) {
    tb_buf_t out = {0};
    tb_json_open_document(&out);
    tb_json_add_cstring(&out, "jsonrpc", "2.0");
    if (id.len > 0)
        tb_json_add_raw(&out, "id", id);
    return out;
}

tb_buf_t tb_jsonrpc_call(tb_str_t id, const char *method) {
    tb_buf_t out = begin(id);
    tb_json_add_cstring(&out, "method", method);
    tb_json_open_object(&out, "params");
    return out;
}

tb_buf_t tb_jsonrpc_result(tb_str_t id) {
    tb_buf_t out = begin(id);
    tb_json_open_object(&out, "result");
    return out;
}

tb_buf_t tb_jsonrpc_error(tb_str_t id, int32_t code, tb_str_t message) {
    tb_buf_t out = begin(id);
    tb_json_open_object(&out, "error");
    tb_json_add_int(&out, "code", code);
    tb_json_add_string(&out, "message", message);
    return out;
}

void tb_jsonrpc_send(tb_frames_t *frames, tb_buf_t *message) {
    tb_json_close_object(message);
    tb_json_close_object(message);
    tb_frames_send(frames, tb_buf_str(message));
    tb_buf_free(message);
}

void tb_jsonrpc_notify(tb_frames_t *frames, const char *method) {
    tb_buf_t out = begin(TB_STR(""));
    tb_json_add_cstring(&out, "method", method);
    tb_json_close_object(&out);
    tb_frames_send(frames, tb_buf_str(&out));
    tb_buf_free(&out);
}

void tb_jsonrpc_refuse(tb_frames_t *frames, tb_str_t id, int32_t code, const char *message) {
    tb_buf_t out = tb_jsonrpc_error(id, code, tb_str(message));
    tb_jsonrpc_send(frames, &out);
}
