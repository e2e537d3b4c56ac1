#include "provider/refusal.h"

#include "conf/extra.h"
#include "net/retry_after.h"
#include "json/json.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

/* What is searched of each field of an error. */
#define CLUE_MAX 2048

/* Phrases are in lower case, and parted by `|`. They are sought in the error's message, code, type
 * and parameter, each of which starts a line. */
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

/* The first match counts. INPUT takes messages out of the history, so it needs a sign that the
 * content is meant: first the sure ones, and the vague ones only if no setting is named. */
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

/* The last resort for a 400. A setting can be refused in these words too. */
static const char vaguest_signs[] = "message|content|prompt|tool|schema";

static bool mentions(tb_str_t clues, const char *phrases) {
    while (clues.len > 0 && *phrases) {
        const size_t len = strcspn(phrases, "|");
        if (memmem(clues.ptr, clues.len, phrases, len))
            return true;
        phrases += len + (phrases[len] == '|');
    }
    return false;
}

/* As text that ends in a NUL. */
static void gather_clues(tb_buf_t *clues, const json_t *error, tb_str_t message) {
    const tb_str_t fields[] = {
        message,
        tb_json_text(error, "code"),
        tb_json_text(error, "type"),
        tb_json_text(error, "status"),
        tb_json_text(error, "param"),
        tb_json_text(json_object_get(error, "details"), "error_code"),
    };
    for (size_t i = 0; i < TB_COUNT(fields); i++)
        tb_buf_printf(clues, "\n%.*s", fields[i].len < CLUE_MAX ? (int)fields[i].len : CLUE_MAX,
                      fields[i].len ? fields[i].ptr : "");
    for (size_t i = 0; i < clues->len; i++)
        clues->data[i] = (char)tolower((unsigned char)clues->data[i]);
}

static int nearest_status(const json_t *error, tb_str_t clues) {
    uint64_t code = tb_json_count(error, "code");
    if (code == 0)
        code = strtoul(tb_json_text(error, "code").ptr, NULL, 10);
    if (code >= 400 && code <= 599)
        return (int)code;
    for (size_t i = 0; i < TB_COUNT(status_rules); i++)
        if (mentions(clues, status_rules[i].phrases))
            return status_rules[i].status;
    return 502;
}

/* Then no prompt is short enough. */
static bool limit_fills_window(const char *clues, uint32_t max_tokens) {
    static const char lead[] = "maximum context length is ";
    const char *found = strstr(clues, lead);
    const unsigned long window = found ? strtoul(found + strlen(lead), NULL, 10) : 0;
    return window > 0 && window <= max_tokens &&
           mentions(tb_str(clues), "max_tokens|in the completion|output tokens");
}

/* A key after "properties." is one of a tool's schema. */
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

/* An inner key counts only if it has several words: "type" is in any error.
 * NOLINTNEXTLINE(misc-no-recursion) */
static bool names_setting(tb_str_t clues, tb_str_t settings, bool are_inner) {
    for (tb_str_t key, value; tb_json_next_member(&settings, &key, &value);)
        if (((!are_inner || is_compound(key)) && names_key(clues, key)) ||
            (tb_str_starts(value, "{") && names_setting(clues, value, true)))
            return true;
    return false;
}

static bool has_extra(const tb_translation_t *tr) {
    return !tb_str_is(tr->extra, "{}");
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
    return kind == TB_ERROR_OTHER && !has_extra(tr) && mentions(clues, vaguest_signs)
               ? TB_ERROR_INPUT
               : kind;
}

bool tb_refusal_is(const json_t *value) {
    const json_t *error = json_object_get(value, "error");
    return json_object_size(error) > 0 || json_string_length(error) > 0 ||
           tb_str_is(tb_json_text(value, "type"), "error") ||
           tb_str_is(tb_json_text(value, "object"), "error");
}

static const json_t *error_in(const json_t *value) {
    if (json_is_array(value))
        value = json_array_get(value, 0);
    const json_t *inner = json_object_get(value, "error");
    return json_is_object(inner) ? inner : value;
}

static tb_str_t message_of(const json_t *error) {
    static const char *const keys[] = {"message", "error", "detail"};
    tb_str_t message = {0};
    for (size_t i = 0; i < TB_COUNT(keys) && message.len == 0; i++)
        message = tb_json_text(error, keys[i]);
    return message;
}

/* Google states the wait in the body, as "1.5s". */
static uint32_t retry_delay(const json_t *error) {
    const json_t *details = json_object_get(error, "details");
    for (size_t i = 0; i < json_array_size(details); i++) {
        tb_str_t delay = tb_json_text(json_array_get(details, i), "retryDelay");
        char seconds[32];
        if (tb_str_take_end(&delay, "s") && tb_str_copy(seconds, sizeof seconds, delay))
            return tb_retry_after("", seconds);
    }
    return 0;
}

tb_turn_error_t tb_refusal_read(const tb_translation_t *tr, int status, tb_str_t body) {
    tb_pool_t *pool = tr->pool;
    tb_err_t err;
    json_t *value = tb_json_parse(body, &err);
    const json_t *error = error_in(value);
    const tb_str_t message = message_of(error);
    /* A proxy's page says nothing of the request, whatever words it holds. */
    tb_buf_t clues = {0};
    if (json_is_object(error))
        gather_clues(&clues, error, message);

    tb_turn_error_t fault = {.code =
                                 status == 200 ? nearest_status(error, tb_buf_str(&clues)) : status,
                             .origin = TB_FROM_PROVIDER};
    fault.kind = kind_of(tr, fault.code, tb_buf_str(&clues));
    fault.retry_after_ms = retry_delay(error);
    body = tb_str_trim(body);
    fault.message = message.len > 0
                        ? tb_pool_copy(pool, message)
                        : tb_pool_printf(pool, "the provider reported error %d%s%.*s", fault.code,
                                         body.len ? ": " : "", TB_FMT(body));
    if (is_bad_request(fault.code) && fault.kind == TB_ERROR_OTHER && has_extra(tr))
        fault.message = tb_pool_printf(pool, "%s (the model's extra settings may be the cause)",
                                       fault.message.ptr);
    tb_buf_free(&clues);
    json_decref(value);
    return fault;
}
