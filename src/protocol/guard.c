/* Walks a request, and has the table of fields. The walk follows only the members that a protocol
 * gives a meaning. It never enters what belongs to the user, such as a tool's input or schema, or a
 * citation, where `url` and `file_id` are ordinary words. */
#include "protocol/guard.h"

#include "protocol/guard_content.h"
#include "protocol/guard_tools.h"
#include "protocol/references.h"
#include "json/writer.h"

#include <stdio.h>

typedef enum {
    WORK,    /* It sets the provider to work. Taken out unless `provider_tools` lists it. */
    ACCOUNT, /* It tells a proxy where to send the request, or as whom. Always taken out. */
    STORED,  /* It names something that the provider keeps. Refused. */
    BACKGROUND,
    THREAD,
} field_kind_t;

typedef struct {
    const char *name;
    field_kind_t kind;
    unsigned only_in; /* 1 << protocol, for each that it counts in. 0 means all. */
} field_rule_t;

#define GEMINI (1U << TB_PROTOCOL_GEMINI)

/* tightbeam-http(7) lists these too. */
static const field_rule_t field_rules[] = {
    {"mcp_servers", .kind = WORK},
    {"web_search_options", .kind = WORK},
    {"fallbacks", .kind = WORK},
    /* OpenRouter */
    {"plugins", .kind = WORK},
    {"models", .kind = WORK},
    {"route", .kind = WORK},
    {"preset", .kind = WORK},
    /* xAI, Alibaba, Azure, Groq and others */
    {"search_parameters", .kind = WORK},
    {"enable_search", .kind = WORK},
    {"search_options", .kind = WORK},
    {"enable_code_interpreter", .kind = WORK},
    {"web_search", .kind = WORK},
    {"data_sources", .kind = WORK},
    {"dataSources", WORK, ~GEMINI},
    {"compound_custom", .kind = WORK},
    {"connectors", .kind = WORK},
    /* LiteLLM and its like */
    {"context_window_fallbacks", .kind = WORK},
    {"content_policy_fallbacks", .kind = WORK},
    {"vector_store_ids", .kind = WORK},
    {"api_base", .kind = ACCOUNT},
    {"base_url", .kind = ACCOUNT},
    {"api_key", .kind = ACCOUNT},
    {"headers", .kind = ACCOUNT},
    {"extra_headers", .kind = ACCOUNT},
    {"custom_llm_provider", .kind = ACCOUNT},
    {"deployment_id", .kind = ACCOUNT},
    {"model_list", .kind = ACCOUNT},
    {"user_config", .kind = ACCOUNT},

    {"prompt", STORED, 1U << TB_PROTOCOL_RESPONSES},
    {"prompt_id", .kind = STORED},
    {"conversation", .kind = STORED},
    {"previous_response_id", .kind = STORED},
    {"container", .kind = STORED},
    {"cachedContent", .kind = STORED},
    {"cached_content", STORED, ~GEMINI},
    {"background", .kind = BACKGROUND},
    {"deferred", .kind = BACKGROUND},
    {"thread", .kind = THREAD},
};

static const char *const account_headers[] = {
    "openai-organization",       "openai-project",
    "chatgpt-account-id",        "anthropic-workspace-id",
    "x-goog-user-project",       "anthropic-organization-id",
    "anthropic-user-profile-id", NULL};

/* The members through which the walk goes down. */
typedef struct {
    const char *requests[3];  /* In a request: further objects that are read as a request. */
    const char *histories[5]; /* In a request: messages, or a system prompt. */
    const char *parts[6];     /* In an item or a block: more of those. */
} layout_t;

static const layout_t gemini_layout = {
    .requests = {"generateContentRequest"},
    .histories = {"contents", "systemInstruction"},
    .parts = {"parts", "functionResponse"},
};

/* Compatible servers mix these protocols' forms, so each is looked for in all. */
static const layout_t common_layout = {
    .requests = {"extra_body", "google"},
    .histories = {"messages", "input", "system", "instructions"},
    .parts = {"content", "output", "images", "frames", "tool_changes"},
};

typedef struct {
    tb_review_t *review;
    tb_protocol_t protocol;
    const tb_model_t *model;
    const tb_client_conf_t *client;
    const layout_t *layout;
    tb_tool_filter_t *tools;
} guard_t;

static void apply_rule(const guard_t *guard, const field_rule_t *rule, const tb_json_t *field) {
    const tb_str_t name = tb_str(rule->name);
    switch (rule->kind) {
    case WORK:
        if (tb_client_may_use_tool(guard->client, guard->model, name))
            return;
        tb_review_remove(guard->review, field);
        tb_review_note(guard->review, "field", name, "not in provider_tools");
        return;
    case ACCOUNT:
        tb_review_remove(guard->review, field);
        tb_review_note(guard->review, "field", name, "it chooses a server or an account");
        return;
    case STORED:
        tb_review_refuse(guard->review, field, 403, "stored_state_not_allowed",
                         "what the provider stores is refused, since the log would not have it and "
                         "it may be another agent's; remove this field, and send the whole prompt "
                         "and history");
        return;
    case BACKGROUND:
        tb_review_refuse(guard->review, field, 403, "background_not_allowed",
                         "a background run is refused, since its answer would not pass through "
                         "Tightbeam; remove this field, and stream the answer");
        return;
    case THREAD:
        tb_review_refuse(guard->review, field, 400, TB_CODE_NO_THREADS,
                         "threads are not supported, since the log would not have their history; "
                         "remove this field, and send the whole history");
        return;
    }
}

static void guard_fields(const guard_t *guard, const tb_json_t *request) {
    for (const field_rule_t *rule = field_rules; rule < field_rules + TB_COUNT(field_rules);
         rule++) {
        if (rule->only_in && !(rule->only_in & 1U << guard->protocol))
            continue;
        const tb_json_t *field = tb_review_get(guard->review, request, rule->name);
        if (field && (field->type != TB_JSON_BOOL || tb_json_is_true(field)))
            apply_rule(guard, rule, field);
    }
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void guard_parts(const guard_t *guard, const tb_json_t *parts) {
    TB_EACH_OF (part, parts) {
        if (part->type == TB_JSON_ARRAY)
            guard_parts(guard, part);
        if (part->type != TB_JSON_OBJECT)
            continue;
        tb_guard_content(guard->review, part);
        tb_tool_filter_part(guard->tools, part);
        for (const char *const *key = guard->layout->parts; *key; key++)
            guard_parts(guard, tb_review_get(guard->review, part, *key));
        /* A document may be made of blocks. */
        const tb_json_t *source = tb_review_get(guard->review, part, "source");
        guard_parts(guard, tb_review_get(guard->review, source, "content"));
    }
}

/* Those in the request's own `input` have been filled in. */
static void refuse_references(const guard_t *guard, const tb_json_t *input) {
    TB_EACH_OF (item, input)
        if (tb_item_is_reference(tb_review_fields(guard->review), item))
            apply_rule(guard, &(field_rule_t){"item_reference", .kind = STORED}, item);
}

static void remove_override(const guard_t *guard, const tb_json_t *inner, const char *name) {
    const tb_json_t *field = tb_field(tb_review_fields(guard->review), inner, name);
    if (!field)
        return;
    tb_review_remove(guard->review, field);
    tb_review_note(guard->review, "inner field", tb_str(name), "it would replace the outer one");
}

/* A proxy copies the members of `extra_body` over the request's own, which the Job has set. */
static void guard_overrides(const guard_t *guard, const tb_json_t *request) {
    const tb_json_t *inner = tb_review_get(guard->review, request, "extra_body");
    remove_override(guard, inner, "model");
    remove_override(guard, inner, "store");
    for (const char *const *name = tb_limit_fields; *name; name++)
        remove_override(guard, inner, *name);
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void guard_object(const guard_t *guard, const tb_json_t *request) {
    if (!tb_json_is(request, TB_JSON_OBJECT))
        return;
    guard_fields(guard, request);
    guard_overrides(guard, request);
    tb_tool_filter_request(guard->tools, request);
    for (const char *const *key = guard->layout->histories; *key; key++)
        guard_parts(guard, tb_review_get(guard->review, request, *key));
    if (guard->protocol == TB_PROTOCOL_RESPONSES) {
        refuse_references(guard, tb_review_get(guard->review, request, "input"));
        refuse_references(guard, tb_review_get(guard->review, request, "instructions"));
    }
    for (const char *const *key = guard->layout->requests; *key; key++)
        guard_object(guard, tb_review_get(guard->review, request, *key));
}

static void run_guard(tb_review_t *review, const tb_api_request_t *request, const tb_model_t *model,
                      const tb_client_conf_t *client) {
    const tb_protocol_t protocol = tb_endpoints[request->endpoint].protocol;
    const guard_t guard = {review,
                           protocol,
                           model,
                           client,
                           protocol == TB_PROTOCOL_GEMINI ? &gemini_layout : &common_layout,
                           tb_tool_filter_begin(review, model, client, request->root)};
    guard_object(&guard, request->root);
    tb_tool_filter_end(guard.tools);
}

bool tb_guard_request(const tb_api_request_t *request, const tb_model_t *model,
                      const tb_client_conf_t *client, tb_buf_t *body, tb_buf_t *changes,
                      tb_api_error_t *error) {
    tb_review_t *review = tb_review_begin(request, error);
    run_guard(review, request, model, client);
    return tb_review_end(review, body, changes);
}

/* They are what the guard would still take out for a model that allows none. */
void tb_guard_find_provider_tools(const tb_api_request_t *request,
                                  void (*found)(void *ctx, tb_str_t type), void *ctx) {
    static tb_model_t allows_none;
    tb_api_error_t error;
    tb_buf_t body = {0}, changes = {0};
    tb_review_t *review = tb_review_begin(request, &error);
    tb_review_watch_notes(review, found, ctx);
    run_guard(review, request, &allows_none, &(tb_client_conf_t){0});
    tb_review_end(review, &body, &changes);
    tb_buf_free(&body);
    tb_buf_free(&changes);
}

void tb_guard_note_header(tb_str_t name, tb_buf_t *changes) {
    if (!tb_str_is_one_of(name, account_headers))
        return;
    char note[128];
    snprintf(note, sizeof(note), "removed the header %.*s: it chooses an account", TB_FMT(name));
    if (!tb_str_has(tb_buf_str(changes), note))
        tb_json_add_cstring(changes, NULL, note);
}
