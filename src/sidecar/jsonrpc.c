#include "sidecar/jsonrpc.h"

#include "core/utf8.h"

#include <inttypes.h>

#define OPENING "{\"jsonrpc\":\"2.0\""
#define ID_MAX 1024

int32_t tb_jsonrpc_parse(tb_str_t frame, tb_jsonrpc_t *message, tb_err_t *err) {
    *message = (tb_jsonrpc_t){tb_json_parse(frame, err), frame, .id = TB_STR("0")};
    if (!message->json) {
        tb_err_set(err, "the frame is %s; send one JSON-RPC 2.0 object in each", err->text);
        return TB_JSONRPC_BAD_JSON;
    }
    const json_t *id = json_object_get(message->json, "id");
    const tb_str_t id_text = id ? tb_json_member(frame, "id") : TB_STR("");
    if ((json_is_number(id) || json_is_string(id)) && id_text.len > 0 && id_text.len <= ID_MAX &&
        tb_utf8_valid(id_text))
        message->id = id_text;
    message->method = tb_json_text(message->json, "method");
    if (tb_str_is(tb_json_text(message->json, "jsonrpc"), "2.0"))
        return 0;
    tb_err_set(err, "the frame is not JSON-RPC 2.0; send an object with \"jsonrpc\":\"2.0\"");
    return TB_JSONRPC_BAD_REQUEST;
}

void tb_jsonrpc_release(tb_jsonrpc_t *message) {
    json_decref(message->json);
}

tb_source_t tb_jsonrpc_part(const tb_jsonrpc_t *message, const char *key, tb_pool_t *pool,
                            tb_err_t *err) {
    const json_t *part = json_object_get(message->json, key);
    if (!json_is_object(part))
        return (tb_source_t){.pool = pool, .err = err};
    return (tb_source_t){pool, part, tb_json_member(message->text, key), err};
}

static tb_buf_t begin(tb_str_t id) {
    tb_buf_t out = {0};
    tb_buf_puts(&out, OPENING);
    if (id.len > 0) {
        tb_buf_puts(&out, ",\"id\":");
        tb_buf_add(&out, id);
    }
    return out;
}

tb_buf_t tb_jsonrpc_call(tb_str_t id, const char *method) {
    tb_buf_t out = begin(id);
    tb_json_put_field(&out, "method", tb_str(method));
    tb_buf_puts(&out, ",\"params\":{");
    return out;
}

tb_buf_t tb_jsonrpc_result(tb_str_t id) {
    tb_buf_t out = begin(id);
    tb_buf_puts(&out, ",\"result\":{");
    return out;
}

tb_buf_t tb_jsonrpc_error(tb_str_t id, int32_t code, tb_str_t message) {
    tb_buf_t out = begin(id);
    tb_buf_printf(&out, ",\"error\":{\"code\":%" PRId32, code);
    tb_json_put_field(&out, "message", message);
    return out;
}

void tb_jsonrpc_send(tb_frames_t *frames, tb_buf_t *message) {
    tb_buf_puts(message, "}}");
    tb_frames_send(frames, tb_buf_str(message));
    tb_buf_free(message);
}

void tb_jsonrpc_notify(tb_frames_t *frames, const char *method) {
    tb_buf_t out = {0};
    tb_buf_printf(&out, OPENING ",\"method\":\"%s\"}", method);
    tb_frames_send(frames, tb_buf_str(&out));
    tb_buf_free(&out);
}

void tb_jsonrpc_refuse(tb_frames_t *frames, tb_str_t id, int32_t code, const char *message) {
    tb_buf_t out = tb_jsonrpc_error(id, code, tb_str(message));
    tb_jsonrpc_send(frames, &out);
}
