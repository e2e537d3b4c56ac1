#include "protocol/reply.h"

#include "core/utf8.h"
#include "json/writer.h"

/* What each vendor calls an HTTP status. */
typedef struct {
    int status;
    const char *anthropic, *openai, *gemini;
} error_names_t;

static const error_names_t error_names[] = {
    {400, "invalid_request_error", "invalid_request_error", "INVALID_ARGUMENT"},
    {401, "authentication_error", "authentication_error", "UNAUTHENTICATED"},
    {403, "permission_error", "permission_error", "PERMISSION_DENIED"},
    {404, "not_found_error", "invalid_request_error", "NOT_FOUND"},
    {408, "timeout_error", "invalid_request_error", "DEADLINE_EXCEEDED"},
    {409, "invalid_request_error", "invalid_request_error", "ABORTED"},
    {413, "request_too_large", "invalid_request_error", "INVALID_ARGUMENT"},
    {429, "rate_limit_error", "rate_limit_error", "RESOURCE_EXHAUSTED"},
    {502, "api_error", "server_error", "UNAVAILABLE"},
    {503, "overloaded_error", "server_error", "UNAVAILABLE"},
    {504, "timeout_error", "server_error", "DEADLINE_EXCEEDED"},
    {529, "overloaded_error", "server_error", "UNAVAILABLE"},
};

static const error_names_t *names_of(int status) {
    static const error_names_t server_error = {500, "api_error", "server_error", "INTERNAL"};
    for (size_t i = 0; i < TB_COUNT(error_names); i++)
        if (error_names[i].status == status)
            return &error_names[i];
    return status >= 400 && status < 500 ? &error_names[0] : &server_error;
}

int tb_reply_status(tb_protocol_t protocol, const tb_api_error_t *error) {
    return protocol == TB_PROTOCOL_RESPONSES && error->status == 403 ? 400 : error->status;
}

/* ---- Errors ---- */

tb_api_error_t tb_reply_too_long(tb_protocol_t protocol, tb_str_t providers_message) {
    const char *words = protocol == TB_PROTOCOL_MESSAGES
                            ? "prompt is too long"
                            : "Your input exceeds the context window of this model";
    tb_api_error_t error = {.status = 400, .code = TB_CODE_TOO_LONG};
    const size_t room = sizeof error.cause.text - sizeof ": " - strlen(words);
    const tb_str_t message = tb_utf8_cut(providers_message, room);
    if (tb_str_starts(message, words))
        tb_err_set(&error.cause, "%.*s", TB_FMT(message));
    else
        tb_err_set(&error.cause, "%s: %.*s", words, TB_FMT(message));
    return error;
}

static void add_code(tb_buf_t *out, const char *code) {
    if (code)
        tb_json_add_cstring(out, "code", code);
    else
        tb_json_add_null(out, "code");
}

static void add_error(tb_buf_t *out, tb_protocol_t protocol, const tb_api_error_t *error) {
    const int status = tb_reply_status(protocol, error);
    const error_names_t *names = names_of(status);
    TB_JSON_IN_OBJECT (out, "error") {
        if (protocol == TB_PROTOCOL_MESSAGES) {
            tb_json_add_cstring(out, "type", names->anthropic);
            /* Anthropic's SDK picks the class of its exception by this code. */
            if (tb_str_is(tb_str(error->code), TB_CODE_NO_THREADS))
                TB_JSON_IN_OBJECT (out, "details")
                    tb_json_add_cstring(out, "error_code", error->code);
        } else if (protocol == TB_PROTOCOL_GEMINI) {
            tb_json_add_int(out, "code", status);
            tb_json_add_cstring(out, "status", names->gemini);
        } else {
            tb_json_add_cstring(out, "type", names->openai);
            add_code(out, error->code);
            tb_json_add_null(out, "param");
        }
        tb_json_add_cstring(out, "message", error->cause.text);
    }
}

void tb_reply_error(tb_buf_t *out, tb_protocol_t protocol, const tb_api_error_t *error) {
    TB_JSON_DOCUMENT (out) {
        if (protocol == TB_PROTOCOL_MESSAGES)
            tb_json_add_cstring(out, "type", "error");
        add_error(out, protocol, error);
    }
}

/* ---- Events ---- */

void tb_reply_open_event(tb_buf_t *out, const char *type) {
    tb_buf_printf(out, "event: %s\ndata: ", type);
    tb_json_open_document(out);
    tb_json_add_cstring(out, "type", type);
}

void tb_reply_close_event(tb_buf_t *out) {
    tb_json_close_object(out);
    tb_buf_puts(out, "\n\n");
}

/* ---- Events of the Responses protocol ---- */

static void open_event(tb_buf_t *out, const char *type, uint64_t sequence_number) {
    tb_reply_open_event(out, type);
    tb_json_add_uint(out, "sequence_number", sequence_number);
}

/* The members that clients require of any response. */
static void add_empty_response(tb_buf_t *out, const char *status) {
    tb_json_add_cstring(out, "id", "");
    tb_json_add_cstring(out, "object", "response");
    tb_json_add_int(out, "created_at", 0);
    tb_json_add_cstring(out, "model", "");
    tb_json_add_cstring(out, "status", status);
    tb_json_add_raw(out, "output", TB_STR("[]"));
}

/* Codex decides by this code whether to try again. */
static const char *failure_code(const tb_api_error_t *error) {
    const int status = error->status;
    if (tb_str_is(tb_str(error->code), TB_CODE_TOO_LONG))
        return TB_CODE_TOO_LONG;
    if (status == 429)
        return "rate_limit_exceeded";
    return status >= 400 && status < 500 && status != 408 ? "invalid_prompt" : "server_error";
}

/* OpenAI's SDKs raise on the first of these two events, and Codex acts on the second. */
void tb_reply_responses_failure(tb_buf_t *out, const tb_api_error_t *error,
                                uint64_t sequence_number, tb_str_t response) {
    tb_api_error_t coded = *error;
    coded.code = failure_code(error);
    open_event(out, "error", sequence_number);
    add_code(out, coded.code);
    tb_json_add_cstring(out, "message", error->cause.text);
    tb_json_add_null(out, "param");
    add_error(out, TB_PROTOCOL_RESPONSES, &coded);
    tb_reply_close_event(out);

    open_event(out, "response.failed", sequence_number + 1);
    TB_JSON_IN_OBJECT (out, "response") {
        if (response.len > 0)
            tb_buf_add(out, response);
        else
            add_empty_response(out, "failed");
        add_error(out, TB_PROTOCOL_RESPONSES, &coded);
    }
    tb_reply_close_event(out);
}

/* ---- Streams ---- */

void tb_reply_stream_error(tb_buf_t *out, tb_protocol_t protocol, const tb_api_error_t *error) {
    if (protocol == TB_PROTOCOL_RESPONSES) {
        tb_reply_responses_failure(out, error, 0, TB_STR(""));
        return;
    }
    /* Gemini's events have no names. But Google's JavaScript SDK skips an error in a plain event,
     * and would take the answer for complete. It raises on an event that has a name. */
    if (protocol == TB_PROTOCOL_MESSAGES || protocol == TB_PROTOCOL_GEMINI)
        tb_buf_puts(out, "event: error\n");
    tb_buf_puts(out, "data: ");
    tb_reply_error(out, protocol, error);
    tb_buf_puts(out, "\n\n");
}

/* The stream helpers of OpenAI's SDKs fail on any event before `response.created`, and some take
 * the response in `response.in_progress` for all that has come so far. */
static bool is_openai_sdk(tb_str_t user_agent) {
    return tb_str_has(user_agent, "OpenAI/");
}

void tb_reply_keepalive(tb_buf_t *out, tb_protocol_t protocol, tb_str_t user_agent) {
    if (protocol == TB_PROTOCOL_MESSAGES) {
        tb_buf_puts(out, "event: ping\ndata: {\"type\":\"ping\"}\n\n");
    } else if (protocol == TB_PROTOCOL_GEMINI) {
        tb_buf_puts(out, "data: {}\n\n");
    } else if (protocol == TB_PROTOCOL_RESPONSES && !is_openai_sdk(user_agent)) {
        open_event(out, "response.in_progress", 0);
        TB_JSON_IN_OBJECT (out, "response")
            add_empty_response(out, "in_progress");
        tb_reply_close_event(out);
    } else {
        tb_buf_puts(out, ": keep-alive\n\n");
    }
}

/* ---- The list of models ---- */

static void add_model(tb_buf_t *out, const tb_model_t *model) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "id", model->name);
        tb_json_add_cstring(out, "object", "model");
        tb_json_add_int(out, "created", 0);
        tb_json_add_cstring(out, "owned_by", "tightbeam");
        tb_json_add_cstring(out, "type", "model");
        tb_json_add_cstring(out, "display_name", model->name);
        tb_json_add_cstring(out, "created_at", "1970-01-01T00:00:00Z");
    }
}

void tb_reply_models(tb_buf_t *out, const tb_conf_t *conf, const tb_client_conf_t *client) {
    const tb_model_t *last = NULL;
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "object", "list");
        TB_JSON_IN_ARRAY (out, "data")
            TB_USABLE_MODELS_EACH (model, conf, client) {
                add_model(out, model);
                last = model;
            }
        tb_json_add_bool(out, "has_more", false);
        if (last) {
            tb_json_add_cstring(out, "first_id",
                                tb_conf_next_usable_model(conf, client, NULL)->name);
            tb_json_add_cstring(out, "last_id", last->name);
        } else {
            tb_json_add_null(out, "first_id");
            tb_json_add_null(out, "last_id");
        }
    }
}
