#include "provider/refusal.h"

#include "conf/extra.h"
#include "net/retry_after.h"
#include "json/json.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

/* The clues are the error's message, code, type and parameter, in lower case, each at the start of
 * a line. This many bytes of each are used. */
#define CLUE_MAX 2048

/* A rule matches if the clues hold one of its phrases. Phrases are in lower case, and separated by
 * `|`. */
typedef struct {
    int status;
    const char *phrases;
} status_rule_t;

static const status_rule_t status_rules[] = {
    {529, "overloaded_error"},
    {429, "rate_limit|insufficient_quota|resource_exhausted"},
    {401, "authentication_error|invalid_api_key"},
    {402, "billing_error"},
    {403, "permission_error"},
    {404, "not_found"},
    {413, "request_too_large"},
    {504, "timeout_error"},
    {503, "unavailable"},
    {400, "invalid_request|badrequest|context_length_exceeded|exceed_context_size|content_filter"},
    {500, "api_error|server_error"},
};

typedef struct {
    int status; /* 400 stands for 422 too. */
    tb_error_kind_t kind;
    const char *phrases; /* NULL matches any error. */
} kind_rule_t;

/* The first match counts. TB_ERROR_INPUT removes messages from the history, so it needs evidence
 * that the error is about their content. Phrases that prove this come before the rule for settings;
 * phrases that only suggest it come after. */
static const kind_rule_t kind_rules[] = {
    {400, TB_ERROR_TOO_LONG,
     "prompt is too long|input is too long|context_length_exceeded|exceed_context_size|"
     "context length|context window|context size|context limit|too many images|too much media|"
     "too many messages|messages: at most|exceeds the maximum number of tokens|"
     "payload size exceeds"},
    {400, TB_ERROR_THINKING,
     "bound to a different conversation|`thinking` block|contain `thinking`|thinking block|"
     "redacted_thinking|"
     "thinking.signature|invalid signature|thought_signature|thought signature|reasoning_content|"
     "reasoning_details|.reasoning:|.reasoning'|property 'reasoning'"},
    {400, TB_ERROR_CONFIG, "cache_control|'tools': array too long"},
    {400, TB_ERROR_INPUT,
     "\nmessages.|\nmessages[|\nmessages:|\ntools.|\ntools[|\ntools:|\nsystem.|\nsystem:|"
     "content_filter|content_policy|invalid_prompt|invalid_image|invalid_function_parameters|"
     "request.contents|request.tools|request.system_instruction|at 'contents|at 'tools|"
     "unsupported mime type|duplicate function declaration"},
    {400, TB_ERROR_CONFIG,
     "max_tokens|max_completion_tokens|max_output_tokens|stream_options|temperature|top_p|top_k|"
     "thinking.|reasoning_effort|unsupported_parameter|unsupported parameter|unknown parameter|"
     "unrecognized request argument|anthropic-version|anthropic-beta|api-version|api key|api_key|"
     "api-key|credit balance|billing|usage limit|spend limit|quota|organization|\nmodel:|\nmodel\n|"
     "model_not_found|invalid model|unknown model|valid model|model not|model does not exist|"
     "model is required|decommissioned|tool choice|tool_choice|not support tools|--jinja|"
     "content-type|content-length|generation_config|maxoutputtokens|unknown name|"
     "failed_precondition|is not enabled for|generatecontent"},
    {400, TB_ERROR_INPUT, "image|policy|safety|flagged"},
    {403, TB_ERROR_INPUT, "input was flagged"},
    {413, TB_ERROR_TOO_LONG, NULL},
    {429, TB_ERROR_CONFIG, "insufficient_quota|spend_limit_reached"},
    {500, TB_ERROR_CONFIG, "--jinja"},
    {500, TB_ERROR_INPUT, "image input is not supported"},
    {401, TB_ERROR_CONFIG, NULL},
    {402, TB_ERROR_CONFIG, NULL},
    {403, TB_ERROR_CONFIG, NULL},
    {404, TB_ERROR_CONFIG, NULL},
    {405, TB_ERROR_CONFIG, NULL},
};

/* The last resort for a 400. Used only without `extra`, since a setting can be refused in these
 * words too. */
static const char weakest_input_phrases[] = "message|content|prompt|tool|schema";

static bool mentions(tb_str_t clues, const char *phrases) {
    while (clues.len > 0 && *phrases) {
        const size_t len = strcspn(phrases, "|");
        if (memmem(clues.ptr, clues.len, phrases, len))
            return true;
        phrases += len + (phrases[len] == '|');
    }
    return false;
}

/* Leaves a NUL after the clues. */
static void gather_clues(tb_buf_t *clues, const tb_json_t *error, tb_str_t message) {
    const tb_str_t fields[] = {
        message,
        tb_json_get_string(error, "code"),
        tb_json_get_string(error, "type"),
        tb_json_get_string(error, "status"),
        tb_json_get_string(error, "param"),
        tb_json_get_string(tb_json_get(error, "details"), "error_code"),
    };
    for (size_t i = 0; i < TB_COUNT(fields); i++)
        tb_buf_printf(clues, "\n%.*s", fields[i].len < CLUE_MAX ? (int)fields[i].len : CLUE_MAX,
                      fields[i].len ? fields[i].ptr : "");
    for (size_t i = 0; i < clues->len; i++)
        clues->data[i] = (char)tolower((unsigned char)clues->data[i]);
}

static int nearest_status(const tb_json_t *error, tb_str_t clues) {
    uint64_t code = tb_json_get_count(error, "code");
    if (code == 0) {
        char digits[32];
        tb_str_copy(digits, sizeof digits, tb_json_get_string(error, "code"));
        code = strtoul(digits, NULL, 10);
    }
    if (code >= 400 && code <= 599)
        return (int)code;
    for (size_t i = 0; i < TB_COUNT(status_rules); i++)
        if (mentions(clues, status_rules[i].phrases))
            return status_rules[i].status;
    return 502;
}

/* Whether max_tokens alone fills the model's context, so that no prompt could be short enough. */
static bool limit_fills_window(const char *clues, uint32_t max_tokens) {
    static const char lead[] = "maximum context length is ";
    const char *found = strstr(clues, lead);
    const unsigned long window = found ? strtoul(found + strlen(lead), NULL, 10) : 0;
    return window > 0 && window <= max_tokens &&
           mentions(tb_str(clues), "max_tokens|in the completion|output tokens");
}

/* Whether the clues name `key`. After "properties." a key belongs to a tool's schema, and does not
 * count. */
static bool names_key(tb_str_t clues, tb_str_t key) {
    for (size_t at = 1; at < clues.len; at++) {
        tb_str_t before = {clues.ptr, at};
        if (!isalnum((unsigned char)clues.ptr[at - 1]) && clues.ptr[at - 1] != '_' &&
            tb_extra_starts_with_key(tb_str_skip(clues, at), key) &&
            !tb_str_take_end(&before, "properties."))
            return true;
    }
    return false;
}

static bool is_compound(tb_str_t key) {
    for (size_t i = 1; i < key.len; i++)
        if (key.ptr[i] == '_' || isupper((unsigned char)key.ptr[i]))
            return true;
    return false;
}

/* A nested key counts only if it has several words, since a word such as "type" is in any error.
 * NOLINTNEXTLINE(misc-no-recursion) */
static bool names_setting(tb_str_t clues, const tb_json_t *settings, bool are_inner) {
    TB_JSON_EACH_MEMBER (setting, settings)
        if (((!are_inner || is_compound(setting->key)) && names_key(clues, setting->key)) ||
            names_setting(clues, setting, true))
            return true;
    return false;
}

static tb_error_kind_t kind_by_rules(int status, tb_str_t clues) {
    for (const kind_rule_t *rule = kind_rules; rule < kind_rules + TB_COUNT(kind_rules); rule++)
        if (rule->status == status && (!rule->phrases || mentions(clues, rule->phrases)))
            return rule->kind;
    return TB_ERROR_OTHER;
}

static bool is_bad_request(int status) {
    return status == 400 || status == 422;
}

static tb_error_kind_t kind_of(const tb_translation_t *tr, int status, tb_str_t clues) {
    if (!is_bad_request(status))
        return kind_by_rules(status, clues);
    if (clues.len > 0 && limit_fills_window(clues.ptr, tr->target->max_tokens))
        return TB_ERROR_CONFIG;
    const tb_error_kind_t kind = kind_by_rules(400, clues);
    if (kind != TB_ERROR_TOO_LONG && kind != TB_ERROR_THINKING &&
        names_setting(clues, tr->extra, false))
        return TB_ERROR_CONFIG;
    return kind == TB_ERROR_OTHER && !tr->extra && mentions(clues, weakest_input_phrases)
               ? TB_ERROR_INPUT
               : kind;
}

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

static tb_str_t message_of(const tb_json_t *error) {
    static const char *const keys[] = {"message", "error", "detail"};
    tb_str_t message = {0};
    for (size_t i = 0; i < TB_COUNT(keys) && message.len == 0; i++)
        message = tb_json_get_string(error, keys[i]);
    return message;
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
    tb_err_t err;
    tb_pool_t *tree_pool = tb_pool_new();
    const tb_json_t *value = tb_json_read(tree_pool, body, &err);
    const tb_json_t *error = error_in(value);
    const tb_str_t message = message_of(error);
    /* A proxy's page says nothing of the request, whatever words it holds. */
    tb_buf_t clues = {0};
    if (tb_json_is(error, TB_JSON_OBJECT))
        gather_clues(&clues, error, message);

    tb_turn_error_t result = {.code = status == 200 ? nearest_status(error, tb_buf_str(&clues))
                                                    : status,
                              .origin = TB_FROM_PROVIDER};
    result.kind = kind_of(tr, result.code, tb_buf_str(&clues));
    result.retry_after_ms = retry_delay(error);
    body = tb_str_trim(body);
    result.message = message.len > 0
                         ? tb_pool_copy(pool, message)
                         : tb_pool_printf(pool, "the provider reported error %d%s%.*s", result.code,
                                          body.len ? ": " : "", TB_FMT(body));
    if (is_bad_request(result.code) && result.kind == TB_ERROR_OTHER && tr->extra)
        result.message = tb_pool_printf(pool, "%s (the model's extra settings may be the cause)",
                                        result.message.ptr);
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
