#include "provider/wording.h"

#include "conf/extra.h"
#include "json/json.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#define CLUE_MAX 2048       /* This many bytes of each clue are used. */
#define USUAL_TOOLS_MAX 128 /* The limit of OpenAI, and of several others. */

/* A rule matches if the clues hold one of its phrases. Phrases are in lower case, and separated by
 * `|`. A newline in a phrase stands for the start or the end of a clue. */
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
    {400, "invalid_request|badrequest|context_length_exceeded|exceed_context_size|content_filter|"
          "\ninvalid_prompt\n|\nbio_policy\n|\ncyber_policy\n|\ninvalid_image|\nimage_parse_"
          "error\n|\ninvalid_encrypted_content\n"},
    {500, "api_error|server_error"},
};

/* The statuses under which a rule counts. */
enum { BAD_REQUEST = 1, FORBIDDEN = 2, NOT_FOUND = 4, RATE_LIMIT = 8, SERVER_ERROR = 16 };

typedef struct {
    int statuses;
    tb_error_kind_t kind;
    tb_cutbacks_t remedy;
    const char *phrases;
} rule_t;

/* The first match counts. These come before the check for a setting that the error names. */
static const rule_t history_rules[] = {
    {BAD_REQUEST, TB_ERROR_TOO_LONG, 0,
     "prompt is too long|prompt too long|input is too long|input too long|context_length_exceeded|"
     "exceed_context_size|context length|context window|context size|context limit|"
     "exceeded model token limit|range of input length|maximum prompt length|maximum model length|"
     "reduce the length of the|content': string too long|too many images|too much media|"
     "too many messages|messages: at most|exceeds the maximum number of tokens|"
     "payload size exceeds"},
    /* Under this status, llama.cpp speaks of its context also when other requests have filled it.
     */
    {SERVER_ERROR, TB_ERROR_TOO_LONG, 0,
     "prompt is too long|input is too long|input length exceeds|exceed_context_size"},
    {RATE_LIMIT, TB_ERROR_TOO_LONG, 0, "request too large|tokens must be reduced"},
    {BAD_REQUEST, TB_ERROR_THINKING, TB_NO_REASONING,
     ".reasoning:|.reasoning'|property 'reasoning|.reasoning_content:|.reasoning_details:"},
    {BAD_REQUEST, TB_ERROR_THINKING, 0,
     "bound to a different conversation|`thinking` block|contain `thinking`|thinking block|"
     "redacted_thinking|thinking.signature|invalid signature|thought_signature|thought signature|"
     "reasoning_content|reasoning_details|invalid_encrypted_content|"
     "of type 'reasoning' was provided without|without its required 'reasoning' item"},
    {BAD_REQUEST | NOT_FOUND, TB_ERROR_THINKING, TB_NO_REASONING, "item with id 'rs_"},
};

static const rule_t other_rules[] = {
    /* TB_ERROR_INPUT removes the new messages from the history, so it takes a sure sign. */
    {BAD_REQUEST | FORBIDDEN, TB_ERROR_INPUT, 0,
     "\ncontent_filter\n|\ncontent_policy_violation\n|\ninvalid_prompt\n|\nbio_policy\n|"
     "\ncyber_policy\n|\nmoderation_blocked\n|\ndata_inspection_failed\n|\ncontent exists risk\n|"
     "input was flagged|prompt was flagged|blocked by content filtering policy|"
     "triggering azure openai's content management policy"},
    {BAD_REQUEST | NOT_FOUND | SERVER_ERROR, TB_ERROR_OTHER, TB_NO_PDFS,
     "not support pdf|not support file|not support document|pdf input is not supported|"
     "file input is not supported|that support file input|unknown variant `file`|"
     "unsupported content[].type"},
    {BAD_REQUEST, TB_ERROR_INPUT, TB_NO_PDFS,
     "could not process pdf|pdf specified was not valid|pdf specified is password|pdf pages|"
     "document has no pages"},
    {BAD_REQUEST | NOT_FOUND | SERVER_ERROR, TB_ERROR_OTHER, TB_NO_IMAGES,
     "image input is not supported|image inputs are not supported|images are not supported|"
     "that support image input|not support image|not support vision|not a multimodal model|"
     "image_url is only supported|unknown variant `image_url`|required for image input|"
     "at most 0 image"},
    /* With a remedy, the engine takes this as TB_ERROR_INPUT only if the new messages have an
     * image.
     */
    {BAD_REQUEST, TB_ERROR_INPUT, TB_NO_IMAGES,
     "could not process image|unable to process input image|\ninvalid_image|\nimage_parse_error\n|"
     "invalid image input|image exceeds|image dimensions exceed"},
    {BAD_REQUEST, TB_ERROR_OTHER, TB_STRICT_FORM | TB_NO_MEDIA, "content must be a string"},
    {BAD_REQUEST, TB_ERROR_OTHER, TB_STRICT_FORM,
     "output of tool call should be|multimodal function responses"},
    /* The turn's options are at fault, so a plainer or shorter history would not help. */
    {BAD_REQUEST, TB_ERROR_CONFIG, 0,
     "response_format|text.format|output_config|response_json_schema|response mime type|thinking "
     "level"},
    {BAD_REQUEST | SERVER_ERROR, TB_ERROR_OTHER, TB_STRICT_FORM,
     "tool call id was|tool call ids should|must alternate|unexpected role|expected last role|"
     "system role not supported|invalid_request_message_order"},
    {BAD_REQUEST, TB_ERROR_OTHER, TB_NO_OPTIONAL_FIELDS,
     "stream_options|include_usage|cache_control|encrypted content is not supported|"
     "to generate reasoning summaries"},
    {BAD_REQUEST | SERVER_ERROR, TB_ERROR_OTHER, TB_SIMPLE_SCHEMAS,
     "invalid_function_parameters|invalid schema for function|.input_schema|].parameters|"
     "function.parameters|function.description|json schema conversion failed"},
    {BAD_REQUEST, TB_ERROR_CONFIG, 0,
     "max_tokens|max_completion_tokens|max_output_tokens|temperature|top_p|top_k|"
     "thinking.|reasoning_effort|unsupported_parameter|unsupported parameter|unknown parameter|"
     "unrecognized request argument|anthropic-version|anthropic-beta|api-version|api key|api_key|"
     "api-key|credit balance|billing|usage limit|spend limit|quota|organization|\nmodel:|\nmodel\n|"
     "model_not_found|invalid model|unknown model|valid model|model not|model does not exist|"
     "model is required|decommissioned|tool choice|tool_choice|not support tools|--jinja|"
     "content-type|content-length|generation_config|maxoutputtokens|unknown name|"
     "failed_precondition|is not enabled for|for generatecontent|"
     "generatecontentrequest.model"},
    {RATE_LIMIT, TB_ERROR_CONFIG, 0,
     "insufficient_quota|spend_limit|spend limit|spending cap|spending limit|usage_limit_exceeded|"
     "credits are depleted|credit_balance_exhausted|all available credits|insufficient balance|"
     "insufficient credits|exceeded_current_quota_error"},
    {SERVER_ERROR, TB_ERROR_CONFIG, 0, "--jinja"},
};

/* The server took the request, and could not read what its own model then wrote. */
static const char model_slips[] = "\ntool_use_failed\n|\noutput_parse_failed\n|"
                                  "\njson_validate_failed\n|error parsing tool call";
static const char needs_responses[] = "use /v1/responses|only supported in v1/responses";
static const char too_many_tools[] = "'tools': array too long|too many tools|maximum tools limit|"
                                     "'tools' : maximum number of items";

bool tb_wording_mentions(tb_str_t clues, const char *phrases) {
    while (clues.len > 0 && *phrases) {
        const size_t len = strcspn(phrases, "|");
        if (memmem(clues.ptr, clues.len, phrases, len))
            return true;
        phrases += len + (phrases[len] == '|');
    }
    return false;
}

void tb_wording_add_clue(tb_buf_t *clues, tb_str_t clue) {
    const size_t start = clues->len;
    tb_buf_printf(clues, "\n%.*s\n", clue.len < CLUE_MAX ? (int)clue.len : CLUE_MAX,
                  clue.len ? clue.ptr : "");
    for (size_t i = start; i < clues->len; i++)
        clues->data[i] = (char)tolower((unsigned char)clues->data[i]);
}

int tb_wording_status(tb_str_t clues) {
    for (size_t i = 0; i < TB_COUNT(status_rules); i++)
        if (tb_wording_mentions(clues, status_rules[i].phrases))
            return status_rules[i].status;
    return 502;
}

/* ---- The operator's settings ---- */

/* The number after `lead`, or 0. tb_buf_printf has left a NUL after the clues. */
static unsigned long number_after(tb_str_t clues, const char *lead) {
    const char *found = clues.len > 0 ? strstr(clues.ptr, lead) : NULL;
    return found ? strtoul(found + strlen(lead), NULL, 10) : 0;
}

/* Whether max_tokens alone fills the model's context, or the tokens that the account may use in a
 * minute, so that no prompt could be short enough. */
static bool limit_leaves_no_room(tb_str_t clues, uint32_t max_tokens) {
    unsigned long room = number_after(clues, "(tpm): limit ");
    if (room > 0 && !tb_wording_mentions(clues, "request too large"))
        return false;
    if (room == 0 && tb_wording_mentions(clues, "max_tokens|in the completion|output tokens"))
        room = number_after(clues, "maximum context length is ");
    return room > 0 && room <= max_tokens;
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

/* ---- Judging ---- */

static int status_bit(int status) {
    switch (status) {
    case 400:
    case 422:
        return BAD_REQUEST;
    case 403:
        return FORBIDDEN;
    case 404:
        return NOT_FOUND;
    case 429:
        return RATE_LIMIT;
    default:
        return status == 500 ? SERVER_ERROR : 0;
    }
}

static bool apply_rules(const rule_t *rules, size_t count, tb_str_t clues, tb_turn_error_t *error) {
    for (const rule_t *rule = rules; rule < rules + count; rule++) {
        if ((rule->statuses & status_bit(error->code)) &&
            tb_wording_mentions(clues, rule->phrases)) {
            error->kind = rule->kind;
            error->remedy = rule->remedy;
            return true;
        }
    }
    return false;
}

static tb_str_t advise_fewer_tools(const tb_translation_t *tr) {
    return tb_pool_printf(tr->pool,
                          "the request has %zu tools; offer fewer, for example with an allowlist, "
                          "the file \"tools\" in the directory of each server of tools",
                          tr->tool_count);
}

/* For an error whose wording is not known. */
static tb_str_t judge_by_status(const tb_translation_t *tr, tb_str_t clues,
                                tb_turn_error_t *error) {
    if (error->code == 413)
        error->kind = TB_ERROR_TOO_LONG;
    else if (error->code >= 401 && error->code <= 405)
        error->kind = TB_ERROR_CONFIG;
    if (error->code == 404 && !tb_wording_mentions(clues, "model"))
        return TB_STR(TB_NOT_FOUND_ADVICE);
    if (status_bit(error->code) != BAD_REQUEST)
        return TB_STR("");
    if (tr->tool_count > USUAL_TOOLS_MAX) {
        error->kind =
            tb_wording_mentions(clues, "tools|functions") ? TB_ERROR_CONFIG : TB_ERROR_OTHER;
        return advise_fewer_tools(tr);
    }
    return tb_str(tr->extra ? "the model's extra settings may be the cause" : "");
}

tb_str_t tb_wording_judge(const tb_translation_t *tr, tb_str_t clues, tb_turn_error_t *error) {
    const bool is_bad_request = status_bit(error->code) == BAD_REQUEST;
    if (tb_wording_mentions(clues, model_slips)) {
        error->has_begun = true;
        return TB_STR("");
    }
    if (limit_leaves_no_room(clues, tr->token_limit ? tr->token_limit : tr->target->max_tokens)) {
        error->kind = TB_ERROR_CONFIG;
        return TB_STR("lower max-tokens, which leaves no room for a prompt");
    }
    if (is_bad_request && tb_wording_mentions(clues, too_many_tools)) {
        error->kind = TB_ERROR_CONFIG;
        return advise_fewer_tools(tr);
    }
    if (is_bad_request && tb_wording_mentions(clues, "anthropic-workspace-id")) {
        error->kind = TB_ERROR_CONFIG;
        return TB_STR(
            "put the line \"anthropic-workspace-id: ID\", with the id of your workspace, in "
            "the file \"headers\" of the model's credential directory");
    }
    if ((is_bad_request || error->code == 404) && tb_wording_mentions(clues, needs_responses)) {
        error->kind = TB_ERROR_CONFIG;
        return TB_STR("put responses in the file \"api\" of the model's credential directory");
    }
    if (apply_rules(history_rules, TB_COUNT(history_rules), clues, error))
        return TB_STR("");
    if (is_bad_request && names_setting(clues, tr->extra, false)) {
        error->kind = TB_ERROR_CONFIG;
        return TB_STR("");
    }
    if (apply_rules(other_rules, TB_COUNT(other_rules), clues, error))
        return TB_STR("");
    return judge_by_status(tr, clues, error);
}
