#include "http/route.h"

#include "core/utf8.h"
#include "http/error.h"

#include <ctype.h>
#include <http_parser.h>
#include <stdlib.h>

#define GEMINI_PREFIX "/v1beta/models/"

/* For Gemini, what follows the model's name. */
static const char *const paths[TB_ENDPOINT_UNKNOWN] = {
    [TB_ENDPOINT_MESSAGES] = "/v1/messages",
    [TB_ENDPOINT_MESSAGES_COUNT] = "/v1/messages/count_tokens",
    [TB_ENDPOINT_CHAT] = "/v1/chat/completions",
    [TB_ENDPOINT_RESPONSES] = "/v1/responses",
    [TB_ENDPOINT_EMBEDDINGS] = "/v1/embeddings",
    [TB_ENDPOINT_GEMINI] = ":generateContent",
    [TB_ENDPOINT_GEMINI_STREAM] = ":streamGenerateContent",
    [TB_ENDPOINT_GEMINI_COUNT] = ":countTokens",
};

static void split_target(tb_str_t target, tb_str_t *path, tb_str_t *query) {
    struct http_parser_url url;
    http_parser_url_init(&url);
    *path = *query = TB_STR("");
    if (target.len == 0 || http_parser_parse_url(target.ptr, target.len, false, &url) != 0)
        return;
    *path = (tb_str_t){target.ptr + url.field_data[UF_PATH].off, url.field_data[UF_PATH].len};
    *query = (tb_str_t){target.ptr + url.field_data[UF_QUERY].off, url.field_data[UF_QUERY].len};
}

static bool has_parameter(tb_str_t query, const char *parameter) {
    for (const char *end; (end = memchr(query.ptr, '&', query.len));) {
        const tb_str_t first = {query.ptr, (size_t)(end - query.ptr)};
        if (tb_str_is(first, parameter))
            return true;
        query = tb_str_skip(query, first.len + 1);
    }
    return tb_str_is(query, parameter);
}

/* Fails if an escape is malformed or stands for a NUL, or if the text does not fit. */
static bool percent_decode(tb_str_t text, char *out, size_t size) {
    size_t len = 0;
    for (size_t i = 0; i < text.len; i++) {
        char byte = text.ptr[i];
        if (byte == '%') {
            if (text.len - i < 3 || !isxdigit((unsigned char)text.ptr[i + 1]) ||
                !isxdigit((unsigned char)text.ptr[i + 2]))
                return false;
            byte = (char)strtol((char[]){text.ptr[i + 1], text.ptr[i + 2], 0}, NULL, 16);
            i += 2;
        }
        if (byte == 0 || len + 1 == size)
            return false;
        out[len++] = byte;
    }
    out[len] = 0;
    return true;
}

/* Leaves the model's name in `route`. */
static bool is_gemini_path(tb_str_t path, const char *suffix, tb_http_route_t *route) {
    if (!tb_str_starts(path, GEMINI_PREFIX) ||
        !percent_decode(tb_str_skip(path, strlen(GEMINI_PREFIX)), route->model,
                        sizeof route->model))
        return false;
    tb_str_t model = tb_str(route->model);
    if (!tb_str_take_end(&model, suffix))
        return false;
    route->model[model.len] = 0;
    return model.len > 0 && tb_utf8_valid(model);
}

static tb_endpoint_t find_endpoint(tb_str_t path, tb_http_route_t *route) {
    tb_endpoint_t endpoint = 0;
    for (; endpoint < TB_ENDPOINT_UNKNOWN; endpoint++)
        if (tb_endpoints[endpoint].protocol == TB_PROTOCOL_GEMINI
                ? is_gemini_path(path, paths[endpoint], route)
                : tb_str_is(path, paths[endpoint]))
            break;
    return endpoint;
}

static tb_protocol_t guess_protocol(const tb_http_head_t *head, tb_str_t path) {
    if (tb_str_has(path, "/v1beta") || tb_http_head_get(head, "x-goog-api-key").ptr)
        return TB_PROTOCOL_GEMINI;
    if (tb_str_has(path, "/responses"))
        return TB_PROTOCOL_RESPONSES;
    if (tb_str_has(path, "/v1/messages") || tb_http_head_get(head, "anthropic-version").ptr ||
        tb_http_head_get(head, "x-api-key").ptr)
        return TB_PROTOCOL_MESSAGES;
    return TB_PROTOCOL_CHAT;
}

/* Leaves out the query, where some clients put their key. */
static bool refuse_path(tb_str_t path, tb_api_error_t *error) {
    char shown[200];
    const tb_str_t escaped = {shown, tb_utf8_escape(shown, sizeof shown, path)};
    return tb_http_fail(
        error, 404,
        "Tightbeam does not serve \"%.*s\" with this method; check the base URL. It serves GET "
        "/v1/models, and POST to /v1/messages, /v1/messages/count_tokens, /v1/chat/completions, "
        "/v1/responses, /v1/embeddings and " GEMINI_PREFIX
        "MODEL:generateContent, :streamGenerateContent or :countTokens",
        TB_FMT(escaped));
}

bool tb_http_route(const tb_http_head_t *head, tb_http_route_t *route, tb_api_error_t *error) {
    tb_str_t path, query;
    split_target(tb_http_head_target(head), &path, &query);
    const tb_endpoint_t endpoint = find_endpoint(path, route);
    const bool is_known = endpoint != TB_ENDPOINT_UNKNOWN;
    route->protocol = is_known ? tb_endpoints[endpoint].protocol : guess_protocol(head, path);
    route->endpoint = TB_ENDPOINT_UNKNOWN;
    route->lists_models = tb_str_is(path, "/v1/models") &&
                          (head->method == TB_METHOD_GET || head->method == TB_METHOD_HEAD);
    /* On this status Codex falls back at once. */
    if (tb_http_head_mentions(head, "upgrade", "websocket"))
        return tb_http_fail(error, 426, "Tightbeam does not speak WebSocket; send a plain POST");
    if (!is_known || head->method != TB_METHOD_POST)
        return route->lists_models || refuse_path(path, error);
    const char *wanted = tb_endpoints[endpoint].query;
    route->endpoint = endpoint;
    route->has_query = wanted && has_parameter(query, wanted);
    return true;
}
