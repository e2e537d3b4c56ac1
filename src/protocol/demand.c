#include "protocol/demand.h"

#include "core/crypto.h"
#include "history/image.h"
#include "history/pdf.h"
#include "protocol/field.h"
#include "protocol/guard.h"
#include "protocol/review.h"

#include <ctype.h>

#define IMAGE_TOKENS 5000    /* At the highest resolution that current models take. */
#define PDF_PAGE_TOKENS 5000 /* A dense page's text, and its picture. */
/* Where a PDF's pages cannot be counted, it is taken to have small ones, up to this many. */
#define SMALL_PAGE_SIZE (4 * TB_KIB)
#define GUESSED_PAGES_MAX 100
#define ANSWERS_MAX 1000000

static const char *const answer_count_fields[] = {"n", "best_of", "n_cmpl", "candidateCount",
                                                  "num_return_sequences"};
static const char *const reasoning_fields[] = {"reasoning", "reasoning_effort", "thinking",
                                               "thinkingConfig", "output_config"};
static const char *const thinking_budget_fields[] = {"budget_tokens", "thinkingBudget",
                                                     "max_tokens"};
/* Objects whose members some servers read as settings of the request. */
static const char *const containers[] = {"generationConfig", "generation_config", "extra_body",
                                         "google"};
/* Each field has its name for Gemini, and that for the other protocols. */
static const char *const tier_fields[TB_TIER_FIELDS][2] = {{"serviceTier", "service_tier"},
                                                           {"speed", "speed"},
                                                           {"inferenceGeo", "inference_geo"},
                                                           {"responseModalities", "modalities"}};
static const char *const standard_tiers[] = {"auto",        "default", "standard", "standard_only",
                                             "unspecified", "global",  "text",     NULL};
/* Below these lies a user's own data, which is billed as text whatever it looks like. */
static const char *const text_keys[] = {"args",
                                        "response",
                                        "input_schema",
                                        "input_examples",
                                        "parameters",
                                        "json_schema",
                                        "schema",
                                        "parametersJsonSchema",
                                        "parameters_json_schema",
                                        "responseSchema",
                                        "response_schema",
                                        "responseJsonSchema",
                                        "response_json_schema",
                                        NULL};
static const char *const media_type_keys[] = {"media_type", "mimeType", "mime_type", NULL};
static const char *const media_keys[] = {"data", "url", "image_url", "file_data", NULL};

/* ---- Settings ---- */

static void raise_to(uint32_t *highest, double number, uint32_t most) {
    if (number > *highest)
        *highest = number < most ? (uint32_t)number : most;
}

static void read_answer_counts(tb_demand_t *demand, tb_fields_t *fields, const tb_json_t *object) {
    for (size_t i = 0; i < TB_COUNT(answer_count_fields); i++) {
        const tb_json_t *count = tb_field_given(fields, object, answer_count_fields[i]);
        if (count && count->type != TB_JSON_NUMBER)
            tb_err_set(&demand->unreadable, "%s is not a number; send one, without quotes",
                       answer_count_fields[i]);
        raise_to(&demand->answers, tb_json_number(count), ANSWERS_MAX);
    }
}

static void read_reasoning(tb_demand_t *demand, tb_fields_t *fields, const tb_json_t *object) {
    for (size_t i = 0; i < TB_COUNT(reasoning_fields); i++) {
        const tb_json_t *setting = tb_field_given(fields, object, reasoning_fields[i]);
        if (!setting || tb_str_is(tb_json_string(tb_field(fields, setting, "type")), "disabled"))
            continue;
        demand->asks_to_reason = true;
        for (size_t j = 0; j < TB_COUNT(thinking_budget_fields); j++)
            raise_to(&demand->thinking_budget,
                     tb_json_number(tb_field(fields, setting, thinking_budget_fields[j])),
                     TB_MAX_TOKENS_MAX);
    }
}

/* A field of modalities has a list, whose tier is its last item that is not text. */
static void read_tier(char tier[TB_TIER_SIZE], const tb_json_t *given) {
    tier[0] = '\0';
    TB_EACH_OF (item, given) {
        char name[TB_TIER_SIZE];
        const tb_str_t text = item->type == TB_JSON_STRING ? item->string : item->span;
        tb_str_copy(name, sizeof name, tb_str(tb_excerpt(text).text));
        for (char *letter = name; *letter; letter++)
            *letter = (char)tolower((unsigned char)*letter);
        if (!tb_str_is_one_of(tb_str(name), standard_tiers))
            memcpy(tier, name, sizeof name);
    }
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void read_settings(tb_demand_t *demand, tb_fields_t *fields, const tb_json_t *object,
                          bool is_inner) {
    if (!tb_json_is(object, TB_JSON_OBJECT))
        return;
    const bool is_gemini = fields->protocol == TB_PROTOCOL_GEMINI;
    read_answer_counts(demand, fields, object);
    read_reasoning(demand, fields, object);
    for (size_t i = 0; i < TB_TIER_FIELDS; i++) {
        const tb_json_t *given = tb_field_given(fields, object, tier_fields[i][!is_gemini]);
        char tier[TB_TIER_SIZE] = "";
        read_tier(tier, given);
        /* Not every server reads an inner object, so it cannot take a tier back. */
        if (given && (tier[0] || !is_inner))
            memcpy(demand->tiers[i], tier, sizeof tier);
    }
    for (size_t i = 0; i < TB_COUNT(containers); i++)
        if (!is_gemini || i == 0)
            read_settings(demand, fields, tb_field(fields, object, containers[i]), true);
}

static void read_token_limit(tb_demand_t *demand, tb_fields_t *fields, const tb_json_t *object) {
    if (fields->protocol == TB_PROTOCOL_GEMINI) {
        const tb_json_t *config = tb_field(fields, object, "generationConfig");
        raise_to(&demand->token_limit, tb_json_number(tb_field(fields, config, "maxOutputTokens")),
                 TB_MAX_TOKENS_MAX);
        return;
    }
    for (const char *const *name = tb_limit_fields; *name; name++)
        raise_to(&demand->token_limit, tb_json_number(tb_field(fields, object, *name)),
                 TB_MAX_TOKENS_MAX);
}

void tb_demand_add_settings(tb_demand_t *demand, tb_protocol_t protocol, const tb_json_t *object) {
    tb_fields_t fields = {.protocol = protocol};
    read_settings(demand, &fields, object, false);
    read_token_limit(demand, &fields, object);
    TB_JSON_EACH_ITEM (edit, tb_json_get(tb_json_get(object, "context_management"), "edits"))
        demand->may_compact |= tb_str_starts(tb_json_get_string(edit, "type"), "compact");
    if (fields.is_ambiguous)
        demand->unreadable = fields.cause;
}

tb_str_t tb_demand_tier(tb_pool_t *pool, const tb_demand_t *demand) {
    tb_str_t joined = TB_STR("");
    for (size_t i = 0; i < TB_TIER_FIELDS; i++)
        if (demand->tiers[i][0])
            joined =
                tb_pool_printf(pool, "%s%s%s", joined.ptr, joined.len ? "+" : "", demand->tiers[i]);
    return joined;
}

/* ---- Content ---- */

/* 0 if the bytes are neither an image nor a PDF. */
static uint64_t tokens_of_file(tb_demand_t *demand, tb_str_t bytes) {
    if (tb_image_inspect(bytes, &(tb_image_t){0}))
        return IMAGE_TOKENS;
    if (tb_pdf_find(bytes).len == 0)
        return 0;
    demand->has_pdf = true;
    const size_t counted = tb_pdf_count_pages(bytes), guessed = 1 + bytes.len / SMALL_PAGE_SIZE;
    if (counted > 0)
        return (uint64_t)counted * PDF_PAGE_TOKENS;
    return (uint64_t)(guessed < GUESSED_PAGES_MAX ? guessed : GUESSED_PAGES_MAX) * PDF_PAGE_TOKENS;
}

static bool is_media_type(tb_str_t type) {
    return tb_str_starts(type, "image/") || tb_str_starts(type, TB_PDF_MEDIA_TYPE);
}

/* A provider reads a file as text if the request calls it that, whatever its bytes are. */
static bool is_called_text(const tb_json_t *holder) {
    TB_JSON_EACH_MEMBER (member, holder) {
        const tb_str_t type = tb_json_string(member);
        if (tb_str_is_one_of(member->key, media_type_keys) && !is_media_type(type))
            return true;
    }
    return tb_str_is(tb_json_get_string(holder, "type"), "text");
}

static void read_file(tb_demand_t *demand, const tb_json_t *holder, const tb_json_t *string) {
    tb_str_t base64 = string->string, bytes;
    const char *comma = base64.len ? memchr(base64.ptr, ',', base64.len) : NULL;
    const bool is_text =
        is_called_text(holder) || (comma && !(tb_str_starts(base64, "data:") &&
                                              is_media_type(tb_str_skip(base64, strlen("data:")))));
    if (comma)
        base64 = tb_str_skip(base64, (size_t)(comma - base64.ptr) + 1); /* Of a data: URL. */
    tb_pool_t *pool = tb_pool_new();
    const uint64_t tokens =
        tb_base64_decode(pool, base64, &bytes) ? tokens_of_file(demand, bytes) : 0;
    tb_pool_free(pool);
    demand->media_tokens += tokens;
    demand->media_size += tokens > 0 && !is_text ? string->span.len : 0;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
void tb_demand_add_content(tb_demand_t *demand, const tb_json_t *request) {
    TB_JSON_EACH_ITEM (item, request)
        tb_demand_add_content(demand, item);
    const bool is_call = tb_str_is(tb_json_get_string(request, "type"), "tool_use");
    TB_JSON_EACH_MEMBER (member, request) {
        if (tb_str_is(member->key, "ttl") && !tb_str_is(tb_json_string(member), "5m"))
            demand->has_long_cache = true;
        else if (member->type == TB_JSON_STRING && tb_str_is_one_of(member->key, media_keys))
            read_file(demand, request, member);
        else if (!tb_str_is_one_of(member->key, text_keys) &&
                 !(is_call && tb_str_is(member->key, "input")))
            tb_demand_add_content(demand, member);
    }
}

void tb_demand_add_own_turn(tb_demand_t *demand, const tb_assignment_t *assignment) {
    demand->token_limit = assignment->options.max_tokens;
    demand->asks_to_reason |= assignment->options.effort > TB_EFFORT_NONE;
    demand->is_stream = true;
    for (size_t i = 0; i < assignment->message_count; i++) {
        const tb_message_t *msg = &assignment->messages[i];
        for (const tb_block_t *block = msg->blocks; block < msg->blocks + msg->block_count; block++)
            demand->media_tokens +=
                block->type == TB_TEXT ? 0 : tokens_of_file(demand, block->data);
    }
}

/* ---- A relayed request ---- */

typedef struct {
    tb_pool_t *pool;
    tb_body_demand_t *found;
} tool_finder_t;

static void keep_provider_tool(void *ctx, tb_str_t type) {
    const tool_finder_t *finder = ctx;
    tb_body_demand_t *found = finder->found;
    found->provider_tools =
        tb_pool_grow(finder->pool, found->provider_tools, found->provider_tool_count, sizeof type);
    found->provider_tools[found->provider_tool_count++] = tb_pool_copy(finder->pool, type);
}

const tb_body_demand_t *tb_body_demand_read(tb_pool_t *pool, const tb_relay_request_t *relay,
                                            const tb_json_t *root, const tb_model_t *model) {
    tb_body_demand_t *found = TB_NEW(pool, tb_body_demand_t, 1);
    found->body = relay->body;
    found->has_tools = tb_json_get(root, "tools") != NULL;
    tb_demand_add_settings(&found->demand, tb_endpoints[relay->endpoint].protocol, root);
    tb_demand_add_content(&found->demand, root);
    found->demand.is_stream = relay->endpoint == TB_ENDPOINT_GEMINI_STREAM
                                  ? relay->has_query
                                  : tb_json_get_bool(root, "stream");
    if (root && model->provider_tools.text[0])
        tb_guard_find_provider_tools(&(tb_api_request_t){relay->endpoint, .root = root},
                                     keep_provider_tool, &(tool_finder_t){pool, found});
    return found;
}
