#include "provider/refusal.h"

#include "net/retry_after.h"
#include "provider/wording.h"
#include "json/json.h"

#include <stdlib.h>

#define FIELD_ERRORS_SHOWN 3

bool tb_refusal_is(const tb_json_t *value) {
    const tb_json_t *error = tb_json_get(value, "error");
    return tb_json_first_member(error) || tb_json_string(error).len > 0 ||
           tb_str_is(tb_json_get_string(value, "type"), "error") ||
           tb_str_is(tb_json_get_string(value, "object"), "error");
}

bool tb_refusal_is_in(tb_str_t body) {
    if (body.len == 0)
        return false;
    tb_pool_t *pool = tb_pool_new();
    const bool found = tb_refusal_is(tb_json_read(pool, body, &(tb_err_t){0}));
    tb_pool_free(pool);
    return found;
}

static const tb_json_t *error_in(const tb_json_t *value) {
    if (tb_json_is(value, TB_JSON_ARRAY))
        value = tb_json_first_item(value);
    const tb_json_t *inner = tb_json_get(value, "error");
    return tb_json_is(inner, TB_JSON_OBJECT) ? inner : value;
}

/* Servers written with FastAPI list the fields that they refuse. Each item also quotes the field's
 * value, which is left out here: it is the conversation's text, and no clue. */
static tb_str_t describe_fields(tb_pool_t *pool, const tb_json_t *list) {
    tb_buf_t text = {0};
    size_t shown = 0;
    TB_JSON_EACH_ITEM (item, list) {
        const tb_str_t complaint = tb_json_get_string(item, "msg");
        if (complaint.len == 0 || shown++ >= FIELD_ERRORS_SHOWN)
            continue;
        const char *before = text.len > 0 ? "; " : "";
        TB_JSON_EACH_ITEM (step, tb_json_get(item, "loc")) {
            const tb_str_t name = step->type == TB_JSON_STRING ? tb_json_string(step) : step->span;
            tb_buf_printf(&text, "%s%.*s", before, TB_FMT(name));
            before = ".";
        }
        tb_buf_printf(&text, "%s%.*s", *before == '.' ? ": " : before, TB_FMT(complaint));
    }
    const tb_str_t copy = tb_pool_copy(pool, tb_buf_str(&text));
    tb_buf_free(&text);
    return copy;
}

static tb_str_t message_of(tb_pool_t *pool, const tb_json_t *error) {
    static const char *const keys[] = {"message", "error", "detail"};
    tb_str_t message = {0};
    for (size_t i = 0; i < TB_COUNT(keys) && message.len == 0; i++) {
        const tb_json_t *value = tb_json_get(error, keys[i]);
        const tb_json_t *detail = tb_json_get(value, "detail");
        message = tb_json_is(value, TB_JSON_STRING)
                      ? tb_json_string(value)
                      : describe_fields(pool, detail ? detail : value);
    }
    return message;
}

/* Adds the error's clues, and returns its message. */
static tb_str_t read_error(tb_pool_t *pool, const tb_json_t *error, tb_buf_t *clues) {
    static const char *const keys[] = {"code", "type", "status", "param"};
    const tb_str_t message = message_of(pool, error);
    tb_wording_add_clue(clues, message);
    for (size_t i = 0; i < TB_COUNT(keys); i++)
        tb_wording_add_clue(clues, tb_json_get_string(error, keys[i]));
    tb_wording_add_clue(clues, tb_json_get_string(tb_json_get(error, "details"), "error_code"));
    return message;
}

/* OpenRouter says "Provider returned error", and has that provider's own error beside it: as an
 * object, as JSON in a string, or as plain text. Adds its clues, and returns its message. */
static tb_str_t read_cause(tb_pool_t *pool, const tb_json_t *error, tb_buf_t *clues) {
    const tb_json_t *raw = tb_json_get(tb_json_get(error, "metadata"), "raw");
    const tb_str_t text = tb_str_trim(tb_json_string(raw));
    const tb_json_t *cause =
        error_in(text.len > 0 ? tb_json_read(pool, text, &(tb_err_t){0}) : raw);
    const tb_str_t message = cause ? read_error(pool, cause, clues) : TB_STR("");
    if (!cause && !tb_str_starts(text, "<"))
        tb_wording_add_clue(clues, text);
    return message.len > 0 ? message : text;
}

static int nearest_status(const tb_json_t *error, tb_str_t clues) {
    uint64_t code = tb_json_get_count(error, "code");
    if (code == 0) {
        char digits[32];
        tb_str_copy(digits, sizeof digits, tb_json_get_string(error, "code"));
        code = strtoul(digits, NULL, 10);
    }
    return code >= 400 && code <= 599 ? (int)code : tb_wording_status(clues);
}

/* Google states the wait in the body, as "1.5s". */
static uint32_t retry_delay(const tb_json_t *error) {
    const tb_json_t *details = tb_json_get(error, "details");
    TB_JSON_EACH_ITEM (detail, details) {
        tb_str_t delay = tb_json_get_string(detail, "retryDelay");
        char seconds[32];
        if (tb_str_take_end(&delay, "s") && tb_str_copy(seconds, sizeof seconds, delay))
            return tb_retry_after("", seconds);
    }
    return 0;
}

tb_turn_error_t tb_refusal_read(const tb_translation_t *tr, int status, tb_str_t body) {
    tb_pool_t *pool = tr->pool;
    tb_pool_t *tree_pool = tb_pool_new();
    /* A body that is not JSON gives no clues. It may be a proxy's page, which says nothing of the
     * request, whatever words it holds. */
    const tb_json_t *error = error_in(tb_json_read(tree_pool, body, &(tb_err_t){0}));
    tb_buf_t clues = {0};
    const tb_str_t message = read_error(tree_pool, error, &clues);
    const tb_str_t cause = read_cause(tree_pool, error, &clues);

    tb_turn_error_t result = {.code = status == 200 ? nearest_status(error, tb_buf_str(&clues))
                                                    : status,
                              .origin = TB_FROM_PROVIDER,
                              .retry_after_ms = retry_delay(error)};
    const tb_str_t advice = tb_wording_judge(tr, tb_buf_str(&clues), &result);
    body = tb_str_trim(body);
    result.message = message.len > 0
                         ? tb_pool_copy(pool, message)
                         : tb_pool_printf(pool, "the provider reported error %d%s%.*s", result.code,
                                          body.len ? ": " : "", TB_FMT(body));
    if (message.len > 0 && cause.len > 0)
        result.message = tb_pool_printf(pool, "%s: %.*s", result.message.ptr, TB_FMT(cause));
    if (advice.len > 0)
        result.message = tb_pool_printf(pool, "%s (%.*s)", result.message.ptr, TB_FMT(advice));
    tb_buf_free(&clues);
    tb_pool_free(tree_pool);
    return result;
}

tb_turn_error_t tb_refusal_of_address(const tb_translation_t *tr, int status, const char *found) {
    const bool redirect = status >= 300;
    return (tb_turn_error_t){
        .code = redirect ? status : 502,
        .kind = redirect ? TB_ERROR_CONFIG : TB_ERROR_OTHER,
        .origin = TB_FROM_PROVIDER,
        .message = tb_pool_printf(tr->pool, "%.*s answered with status %d and %s; check base-url",
                                  TB_FMT(tr->target->base_url.origin), status,
                                  redirect ? "a redirect, which the key must not follow" : found),
    };
}
