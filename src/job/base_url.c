#include "job/base_url.h"

#include "provider/cloud.h"
#include "provider/openai_request.h"

/* The first row that matches is used. */
static const struct {
    const char *ending;
    const tb_provider_t *provider;
    bool is_only_its_own; /* No other provider's base URL ends like this. */
    bool is_removed;
} endings[] = {
    {"/v1/messages", &tb_provider_anthropic, true, true},
    {"/v1", &tb_provider_anthropic, false, true},
    {"/chat/completions", &tb_provider_openai, true, true},
    {"/responses", &tb_provider_openai, false, true},
    {"/embeddings", &tb_provider_openai, false, true},
    {"/v1beta/openai", &tb_provider_openai, true, false},
    {"/v1beta/models", &tb_provider_gemini, true, true},
    {"/v1beta", &tb_provider_gemini, false, true},
};

/* Gemini's endpoints end in /models/MODEL:ACTION, and a streaming one has the query alt=sse. */
static void remove_gemini_action(tb_url_t *url) {
    tb_str_t path = url->path;
    if (!tb_str_take_end(&path, ":generateContent") &&
        !tb_str_take_end(&path, ":streamGenerateContent"))
        return;
    while (path.len > 0 && !tb_str_take_end(&path, "/"))
        path.len--;
    url->path = path;
    if (tb_str_is(url->query, "alt=sse"))
        url->query = TB_STR("");
}

/* At a vendor's own host the right path is known. */
static void correct_vendor_path(const tb_provider_t *provider, tb_url_t *url) {
    if (provider == &tb_provider_openai && url->path.len == 0 &&
        tb_url_is_within(url, "api.openai.com"))
        url->path = TB_STR("/v1");
    if (provider == &tb_provider_gemini &&
        tb_url_is_within(url, "generativelanguage.googleapis.com"))
        url->path = TB_STR("");
}

bool tb_base_url_normalize(tb_pool_t *pool, const tb_provider_t *provider, tb_url_t *url,
                           tb_err_t *err) {
    remove_gemini_action(url);
    for (size_t i = 0; i < TB_COUNT(endings); i++) {
        tb_str_t rest = url->path;
        const bool is_ours = endings[i].provider == provider;
        if (!tb_str_take_end(&rest, endings[i].ending) || !(is_ours || endings[i].is_only_its_own))
            continue;
        if (!is_ours)
            return tb_fail(err,
                           "ends in %s, which is not the API of the provider %s; change the "
                           "provider to %s, or correct the URL",
                           endings[i].ending, provider->name, endings[i].provider->name);
        if (endings[i].is_removed)
            url->path = rest;
        break;
    }
    correct_vendor_path(provider, url);
    return tb_cloud_complete_url(pool, provider, url, err);
}

bool tb_base_url_may_lack_version(const tb_target_t *target) {
    return target->provider == &tb_provider_openai && !tb_openai_is_vendor(&target->base_url) &&
           !tb_str_has(target->base_url.path, "/v");
}
