#include "provider/cloud.h"

#include "protocol/field.h"
#include "provider/gemini_request.h"
#include "json/edit.h"

#include <fnmatch.h>

#define AZURE_DEPLOYMENTS "/deployments/"
#define AZURE_VERSION "api-version="
#define AZURE_FIRST_WITH_RESPONSES "2025-03-01"
#define VERTEX_DEFAULT_VERSION "/v1beta1" /* As in Google's SDK. */
#define GEMINI_CALL_DEPTH 6               /* Of contents[].parts[].functionCall. */

/* ---- Which cloud ---- */

static const struct {
    const char *host; /* A shell pattern. */
    tb_cloud_t cloud;
} hosts[] = {
    {"*.openai.azure.com", TB_AZURE},
    {"*.openai.azure.us", TB_AZURE},
    {"*.cognitiveservices.azure.com", TB_AZURE},
    {"*.api.cognitive.microsoft.com", TB_AZURE},
    {"*.services.ai.azure.com", TB_AZURE},
    {"*bedrock-runtime*.amazonaws.com", TB_BEDROCK},
    {"bedrock-mantle.*.api.aws", TB_BEDROCK},
    {"*aiplatform.googleapis.com", TB_VERTEX},
    {"aiplatform.*.rep.googleapis.com", TB_VERTEX},
};

static bool host_matches(const tb_url_t *url, const char *pattern) {
    return url->host.len > 0 && fnmatch(pattern, url->host.ptr, FNM_CASEFOLD) == 0;
}

static bool ends_with(tb_str_t text, const char *suffix) {
    return tb_str_take_end(&text, suffix);
}

/* What follows `mark` in `text`. Empty if it is not there. */
static tb_str_t after(tb_str_t text, const char *mark) {
    const char *found = text.len > 0 ? memmem(text.ptr, text.len, mark, strlen(mark)) : NULL;
    return found ? tb_str_skip(text, (size_t)(found - text.ptr) + strlen(mark)) : TB_STR("");
}

static tb_cloud_t cloud_of_host(const tb_url_t *url) {
    for (size_t i = 0; i < TB_COUNT(hosts); i++)
        if (host_matches(url, hosts[i].host))
            return hosts[i].cloud;
    return TB_NO_CLOUD;
}

tb_cloud_t tb_cloud_of(const tb_url_t *url) {
    const tb_cloud_t cloud = cloud_of_host(url);
    if (cloud != TB_NO_CLOUD)
        return cloud;
    if (tb_str_has(url->query, AZURE_VERSION) || tb_str_has(url->path, "/openai" AZURE_DEPLOYMENTS))
        return TB_AZURE;
    if (tb_str_has(url->path, "/publishers/google") || ends_with(url->path, "/v1beta1") ||
        tb_str_has(after(url->path, "/projects/"), "/locations/"))
        return TB_VERTEX;
    return TB_NO_CLOUD;
}

/* ---- The base URL ---- */

static bool is_dated(const tb_url_t *url) {
    return tb_str_starts(after(url->query, AZURE_VERSION), "20");
}

bool tb_cloud_predates_responses(const tb_url_t *url) {
    return is_dated(url) && strncmp(after(url->query, AZURE_VERSION).ptr,
                                    AZURE_FIRST_WITH_RESPONSES, strlen("YYYY-MM-DD")) < 0;
}

static bool complete_azure_openai(tb_url_t *url, tb_err_t *err) {
    if (url->path.len == 0 || tb_str_is(url->path, "/openai"))
        url->path = is_dated(url) ? TB_STR("/openai") : TB_STR("/openai/v1");
    return !tb_str_has(url->path, AZURE_DEPLOYMENTS) || tb_str_has(url->query, AZURE_VERSION) ||
           tb_fail(err, "names a deployment of Azure but no version; add ?api-version= with a "
                        "date, or end the URL in /openai/v1 and name the deployment as the model");
}

static void complete_vertex(tb_pool_t *pool, tb_url_t *url) {
    tb_str_take_end(&url->path, "/models");
    if (url->path.len == 0)
        url->path = TB_STR(VERTEX_DEFAULT_VERSION);
    if (!tb_str_has(url->path, "/publishers/"))
        url->path = tb_pool_printf(pool, "%.*s/publishers/google", TB_FMT(url->path));
}

bool tb_cloud_complete_url(tb_pool_t *pool, const tb_provider_t *provider, tb_url_t *url,
                           tb_err_t *err) {
    const tb_cloud_t cloud = cloud_of_host(url);
    if (provider == &tb_provider_gemini) {
        if (tb_cloud_of(url) == TB_VERTEX)
            complete_vertex(pool, url);
    } else if (provider == &tb_provider_anthropic) {
        if (cloud == TB_VERTEX)
            return tb_fail(err, "is Vertex AI, where Claude takes no API key; use Claude on "
                                "Bedrock, Azure or Anthropic, or change the provider to gemini");
        if (cloud != TB_NO_CLOUD && url->path.len == 0)
            url->path = TB_STR("/anthropic");
    } else if (cloud == TB_AZURE) {
        return complete_azure_openai(url, err);
    } else if (cloud == TB_BEDROCK && url->path.len == 0) {
        url->path = TB_STR("/openai/v1");
    }
    return true;
}

/* ---- The key ---- */

const char *tb_cloud_key_prefix(const tb_target_t *target) {
    static const char bearer[] = "Authorization: Bearer ";
    if (target->provider == &tb_provider_gemini)
        return "x-goog-api-key: ";
    if (target->provider == &tb_provider_anthropic)
        return host_matches(&target->base_url, "bedrock-mantle.*") ? bearer : "x-api-key: ";
    return tb_cloud_of(&target->base_url) == TB_AZURE ? "api-key: " : bearer;
}

/* ---- The body ---- */

/* NULL if the body is too large to read. It then goes as it is, for the cloud to judge. */
static const tb_json_t *read_body(tb_pool_t *pool, const tb_post_t *post, size_t depth) {
    const tb_json_rules_t rules = {
        .max_depth = depth, .max_values = TB_JSON_VALUES_MAX, .skips_deeper = true};
    return tb_json_read_with(pool, tb_buf_str(&post->body), &rules, &(tb_err_t){0});
}

/* Replaces the body with `root`, as edited. Frees the edits, and returns whether it has changed. */
static bool rewrite_body(tb_post_t *post, const tb_json_t *body, const tb_json_t *root,
                         tb_json_edits_t *edits) {
    const bool has_changed = edits->count > 0 || root != body;
    if (has_changed) {
        tb_buf_t edited = {0};
        tb_json_edits_apply(edits, root, &edited);
        tb_buf_free(&post->body);
        post->body = edited;
    }
    tb_json_edits_free(edits);
    return has_changed;
}

static bool set_model(tb_pool_t *pool, tb_post_t *post, tb_str_t name) {
    const tb_json_t *body = read_body(pool, post, 1), *model = tb_json_get(body, "model");
    tb_json_edits_t edits = {0};
    tb_buf_t quoted = {0};
    tb_json_quote(&quoted, name);
    if (model && !tb_str_eq(tb_json_string(model), name))
        tb_json_edit_replace(&edits, model, tb_buf_str(&quoted));
    const bool has_changed = rewrite_body(post, body, body, &edits);
    tb_buf_free(&quoted);
    return has_changed;
}

/* In any of the spellings that Gemini takes. */
static const tb_json_t *gemini_field(const tb_json_t *object, const char *name) {
    return tb_field(&(tb_fields_t){.protocol = TB_PROTOCOL_GEMINI}, object, name);
}

static void remove_field(tb_json_edits_t *edits, const tb_json_t *object, const char *name) {
    const tb_json_t *member = gemini_field(object, name);
    if (member)
        tb_json_edit_remove(edits, member);
}

static void remove_call_ids(tb_json_edits_t *edits, const tb_json_t *request) {
    const tb_json_t *contents = gemini_field(request, "contents");
    TB_JSON_EACH_ITEM (content, contents) {
        const tb_json_t *parts = gemini_field(content, "parts");
        TB_JSON_EACH_ITEM (part, parts) {
            remove_field(edits, gemini_field(part, "functionCall"), "id");
            remove_field(edits, gemini_field(part, "functionResponse"), "id");
        }
    }
}

/* Vertex has no `store`, and its v1 has no ids of calls. A request to count tokens is not wrapped
 * there, and has fewer fields. */
static bool fit_to_vertex(tb_pool_t *pool, const tb_url_t *url, tb_post_t *post) {
    const bool counts = post->endpoint == TB_ENDPOINT_GEMINI_COUNT;
    const tb_json_t *body = read_body(pool, post, GEMINI_CALL_DEPTH + counts);
    const tb_json_t *wrapped = counts ? gemini_field(body, "generateContentRequest") : NULL;
    const tb_json_t *request = tb_json_is(wrapped, TB_JSON_OBJECT) ? wrapped : body;
    tb_json_edits_t edits = {0};
    remove_field(&edits, request, "model");
    remove_field(&edits, request, "store");
    if (counts) {
        remove_field(&edits, request, "toolConfig");
        remove_field(&edits, request, "safetySettings");
    }
    if (tb_str_has(url->path, "/v1/"))
        remove_call_ids(&edits, request);
    return rewrite_body(post, body, request, &edits);
}

/* ---- The request's URL ---- */

/* After the base URL. For Gemini, the model's path comes between the two. */
static const char *const paths[TB_ENDPOINT_UNKNOWN] = {
    [TB_ENDPOINT_MESSAGES] = "/v1/messages",
    [TB_ENDPOINT_MESSAGES_COUNT] = "/v1/messages/count_tokens",
    [TB_ENDPOINT_CHAT] = "/chat/completions",
    [TB_ENDPOINT_RESPONSES] = "/responses",
    [TB_ENDPOINT_EMBEDDINGS] = "/embeddings",
    [TB_ENDPOINT_GEMINI] = ":generateContent",
    [TB_ENDPOINT_GEMINI_STREAM] = ":streamGenerateContent",
    [TB_ENDPOINT_GEMINI_COUNT] = ":countTokens",
};

/* A model's name may come from the controller or an agent, so it is escaped wherever it becomes a
 * part of the path. */
static const char *gemini_path(tb_pool_t *pool, const tb_target_t *target, const char *action) {
    const bool is_vertex = tb_cloud_of(&target->base_url) == TB_VERTEX;
    tb_str_t model = target->model;
    if (is_vertex &&
        (tb_str_starts(model, "google/") || tb_str_starts(model, "publishers/google/")))
        model = after(model, "google/");
    return tb_pool_printf(pool, "%s/models/%s%s", is_vertex ? "" : "/v1beta",
                          tb_url_escape(pool, tb_gemini_model_id(model)), action)
        .ptr;
}

/* In Azure's dated API, Chat and embeddings have the deployment in the path. Responses has it in
 * the body. */
const char *tb_cloud_address(tb_pool_t *pool, const tb_target_t *target, const char *query,
                             tb_post_t *post) {
    tb_url_t base = target->base_url;
    const tb_cloud_t cloud = tb_cloud_of(&base);
    const char *path = paths[post->endpoint], *change = NULL;
    tb_pool_t *scratch = tb_pool_new();
    const tb_protocol_t protocol = tb_endpoints[post->endpoint].protocol;
    if (protocol == TB_PROTOCOL_GEMINI) {
        path = gemini_path(scratch, target, path);
        if (cloud == TB_VERTEX && fit_to_vertex(scratch, &base, post))
            change = "fields that Vertex AI lacks left out";
    } else if (protocol != TB_PROTOCOL_MESSAGES && cloud == TB_AZURE) {
        const tb_str_t deployment = after(base.path, "/openai" AZURE_DEPLOYMENTS);
        if (post->endpoint != TB_ENDPOINT_RESPONSES) {
            if (is_dated(&base) && ends_with(base.path, "/openai"))
                base.path =
                    tb_pool_printf(scratch, "%.*s" AZURE_DEPLOYMENTS "%s", TB_FMT(base.path),
                                   tb_url_escape(scratch, target->model));
        } else if (deployment.len > 0) {
            base.path.len -= strlen(AZURE_DEPLOYMENTS) + deployment.len;
            if (set_model(scratch, post, deployment))
                change = "model set to the deployment in base-url";
        }
    }
    if (query)
        path = tb_pool_printf(scratch, "%s?%s", path, query).ptr;
    post->url = tb_url_join(pool, &base, path);
    tb_pool_free(scratch);
    return change;
}
