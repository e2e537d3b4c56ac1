/* Reads a request's body, and checks the little that every later step relies on. Whether the rest
 * makes sense is for the provider to say. */
#include "core/utf8.h"
#include "protocol/field.h"
#include "protocol/protocol.h"

static bool read_root(tb_pool_t *pool, tb_str_t body, const tb_json_t **root, tb_err_t *err) {
    static const tb_json_rules_t rules = {.max_depth = TB_JSON_DEPTH_MAX,
                                          .max_values = TB_JSON_VALUES_MAX,
                                          .refuses_repeated_keys = true};
    if (!tb_utf8_valid(body))
        return tb_fail(err, "the request's body is not valid UTF-8; send uncompressed JSON in "
                            "that encoding");
    *root = tb_json_read_with(pool, body, &rules, err);
    if (!*root)
        return tb_fail(err, "the request's body is %s; correct it and send it again", err->text);
    return tb_json_is(*root, TB_JSON_OBJECT) ||
           tb_fail(err, "the request's body is not a JSON object; send one object");
}

static bool read_model_and_stream(tb_api_request_t *request, tb_err_t *err) {
    tb_fields_t fields = {.protocol = tb_endpoints[request->endpoint].protocol};
    if (fields.protocol == TB_PROTOCOL_GEMINI)
        return true;
    const tb_json_t *stream = tb_field(&fields, request->root, "stream");
    request->model = tb_json_string(tb_field(&fields, request->root, "model"));
    if (fields.is_ambiguous)
        return tb_fail(err, "%s", fields.cause.text);
    if (request->model.len == 0)
        return tb_fail(err, "model: the request names no model; set it to a name that "
                            "GET /v1/models lists");
    /* Some servers would take "true" or 1 for true. */
    if (stream && stream->type != TB_JSON_BOOL && stream->type != TB_JSON_NULL)
        return tb_fail(err, "stream: the value is not a boolean; set it to true or false");
    request->wants_stream = tb_json_is_true(stream) && fields.protocol != TB_PROTOCOL_EMBEDDINGS &&
                            !tb_endpoints[request->endpoint].counts_tokens;
    return true;
}

bool tb_api_request_read(tb_pool_t *pool, tb_endpoint_t endpoint, tb_str_t body,
                         tb_api_request_t *request, tb_api_error_t *error) {
    *request = (tb_api_request_t){.endpoint = endpoint};
    if (read_root(pool, body, &request->root, &error->cause) &&
        read_model_and_stream(request, &error->cause))
        return true;
    error->status = 400;
    error->code = NULL;
    return false;
}
