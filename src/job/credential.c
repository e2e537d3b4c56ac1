#include "job/credential.h"

#include "conf/conf.h"
#include "core/redact.h"
#include "core/utf8.h"
#include "job/base_url.h"
#include "job/extra_headers.h"
#include "provider/cloud.h"
#include "provider/openai_request.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define READS_MAX 3
#define CHAT (1U << TB_PROTOCOL_CHAT)
#define RESPONSES (1U << TB_PROTOCOL_RESPONSES)

const char *const tb_credential_file_names[] = {
    "provider", "model", "api-key", "max-tokens", "max-tokens-field",
    "base-url", "api",   "ca.crt",  "headers",    NULL};

typedef struct {
    tb_secret_dir_t dir;
    const tb_assignment_t *assignment;
    tb_credential_t *credential;
    tb_buf_t overridden;
} reader_t;

static bool read_setting(const reader_t *r, const char *name, tb_value_kind_t kind,
                         tb_str_t *value) {
    char text[TB_SETTING_MAX + 1];
    if (!tb_secret_dir_read_value(&r->dir, name, text, sizeof text) ||
        !tb_secret_dir_check_value(&r->dir, name, kind, text))
        return false;
    *value = tb_pool_copy(r->dir.pool, tb_str(text));
    return true;
}

static bool reject(const reader_t *r, const char *name, const char *cause, const char *wanted) {
    return tb_fail(r->dir.err, "%s/%s is %s; put %s in it (the key \"%s\" of the model's secret)",
                   r->dir.path, name, cause, wanted, name);
}

static bool reject_absent(const reader_t *r, const char *name, const char *wanted) {
    struct stat status;
    if (stat(r->dir.path, &status) != 0)
        return tb_fail(r->dir.err,
                       "%s/%s is missing, as is its directory; mount the model's secret there, or "
                       "correct secret_dir",
                       r->dir.path, name);
    return reject(r, name, tb_secret_dir_has(&r->dir, name) ? "empty" : "missing", wanted);
}

static void note_override(reader_t *r, const char *name, tb_str_t setting) {
    tb_buf_printf(&r->overridden, "%s%s (not \"%.*s\")", r->overridden.len ? ", " : "", name,
                  TB_FMT(setting));
}

static const char *provider_names(tb_pool_t *pool) {
    tb_str_t names = tb_str(tb_providers[0]->name);
    for (const tb_provider_t *const *row = tb_providers + 1; *row; row++)
        names = tb_pool_printf(pool, "%s%s%s", names.ptr, row[1] ? ", " : " or ", (*row)->name);
    return names.ptr;
}

static bool read_provider(reader_t *r) {
    tb_str_t name;
    if (!read_setting(r, "provider", TB_VALUE_PLAIN, &name))
        return false;
    if (name.len == 0)
        return reject_absent(r, "provider", provider_names(r->dir.pool));
    const tb_provider_t *provider = tb_provider_find(name);
    if (!provider)
        return reject(r, "provider", "not the name of a provider", provider_names(r->dir.pool));
    if (r->assignment->provider.len > 0 && tb_provider_find(r->assignment->provider) != provider)
        note_override(r, "provider", r->assignment->provider);
    r->credential->target.provider = provider;
    r->credential->target.protocols = provider->protocols;
    r->credential->target.budget_limit = r->assignment->budget_limit;
    return true;
}

static bool read_model(reader_t *r) {
    static const char wanted[] = "the provider's name for the model";
    const tb_str_t assigned = r->assignment->model;
    tb_str_t model;
    if (!read_setting(r, "model", TB_VALUE_MODEL, &model))
        return false;
    tb_job_profile_t *profile = &r->credential->profile;
    tb_str_copy(profile->model, sizeof profile->model,
                tb_utf8_cut(model, sizeof profile->model - 1));
    const tb_relay_request_t *relay = r->assignment->relay;
    if (model.len == 0 && relay && relay->passes_model) {
        r->credential->target.model = tb_pool_copy(r->dir.pool, relay->asked_model);
        r->credential->is_model_passed = true;
        return true;
    }
    if (model.len == 0 && assigned.len > 0) {
        tb_secret_dir_warn_empty(&r->dir, "model", "the model's settings decide");
        model = tb_pool_copy(r->dir.pool, assigned);
    }
    if (model.len == 0)
        return reject_absent(r, "model", wanted);
    if (assigned.len > 0 && !tb_str_eq(assigned, model))
        note_override(r, "model", assigned);
    r->credential->target.model = model;
    return true;
}

static bool read_max_tokens(reader_t *r) {
    const uint32_t assigned = r->assignment->max_tokens;
    tb_str_t text;
    if (!read_setting(r, "max-tokens", TB_VALUE_PLAIN, &text))
        return false;
    unsigned long limit = assigned ? assigned : TB_MAX_TOKENS_DEFAULT;
    if (text.len == 0) {
        tb_secret_dir_warn_empty(&r->dir, "max-tokens",
                                 "the model's settings, or the default, decide");
    } else {
        const bool is_plain = strspn(text.ptr, "0123456789") == text.len && text.ptr[0] != '0';
        limit = is_plain ? strtoul(text.ptr, NULL, 10) : 0;
        if (limit == 0 || limit > TB_MAX_TOKENS_MAX)
            return reject(
                r, "max-tokens", "not a token limit",
                tb_pool_printf(r->dir.pool,
                               "a number from 1 to %d, as digits alone with no zero first,",
                               TB_MAX_TOKENS_MAX)
                    .ptr);
        r->credential->profile.max_tokens = (uint32_t)limit;
    }
    if (assigned && assigned != limit)
        note_override(r, "max-tokens", tb_pool_printf(r->dir.pool, "%u", assigned));
    r->credential->target.max_tokens = (uint32_t)limit;
    r->credential->target.is_limited = assigned || text.len > 0;
    return true;
}

static bool read_max_tokens_field(const reader_t *r) {
    tb_str_t field;
    if (!read_setting(r, "max-tokens-field", TB_VALUE_PLAIN, &field))
        return false;
    if (field.len == 0) {
        tb_secret_dir_warn_empty(&r->dir, "max-tokens-field", "the default is used");
        return true;
    }
    if (!tb_str_is(field, "max_tokens") && !tb_str_is(field, "max_completion_tokens"))
        return reject(r, "max-tokens-field", "not the name of a token limit",
                      "max_tokens or max_completion_tokens");
    r->credential->target.max_tokens_field = field.ptr;
    return true;
}

/* An empty file is an error: whoever made it did not mean the key to go to the vendor. */
static bool read_base_url(const reader_t *r) {
    tb_target_t *target = &r->credential->target;
    const char *default_url = target->provider->base_url;
    tb_str_t text;
    if (!read_setting(r, "base-url", TB_VALUE_URL, &text))
        return false;
    if (text.len == 0 && tb_secret_dir_has(&r->dir, "base-url"))
        return tb_fail(r->dir.err,
                       "%s/base-url is empty; put the server's URL in it, or remove it to send the "
                       "key to %s",
                       r->dir.path, default_url);
    tb_err_t cause;
    if (!tb_url_parse(r->dir.pool, text.len ? text.ptr : default_url, &target->base_url, &cause))
        return reject(r, "base-url", cause.text,
                      tb_pool_printf(r->dir.pool, "a URL like %s", default_url).ptr);
    return tb_base_url_normalize(r->dir.pool, target->provider, &target->base_url, &cause) ||
           tb_fail(r->dir.err, "%s/base-url %s", r->dir.path, cause.text);
}

/* 0 if a word is not the name of an API. */
static uint32_t parse_apis(const char *text) {
    static const char separators[] = ", \t\r\n";
    uint32_t protocols = 0;
    while (*(text += strspn(text, separators))) {
        const tb_str_t word = {text, strcspn(text, separators)};
        const uint32_t named = tb_str_is(word, "chat")        ? CHAT
                               : tb_str_is(word, "responses") ? RESPONSES
                               : tb_str_is(word, "both")      ? CHAT | RESPONSES
                                                              : 0;
        if (!named)
            return 0;
        protocols |= named;
        text += word.len;
    }
    return protocols;
}

static bool read_api(const reader_t *r) {
    tb_target_t *target = &r->credential->target;
    if (target->provider != &tb_provider_openai)
        return true;
    tb_str_t text;
    if (!read_setting(r, "api", TB_VALUE_PROSE, &text))
        return false;
    if (text.len == 0) {
        tb_secret_dir_warn_empty(&r->dir, "api", "the default is used");
        const bool has_responses = tb_openai_is_vendor(&target->base_url) &&
                                   !tb_cloud_predates_responses(&target->base_url);
        target->protocols |= has_responses ? CHAT | RESPONSES : CHAT;
        return true;
    }
    const uint32_t listed = parse_apis(text.ptr);
    target->protocols |= listed;
    target->is_api_listed = true;
    return listed || reject(r, "api", "not a list of OpenAI's APIs", "chat, responses or both");
}

static bool read_settings(reader_t *r) {
    *r->credential = (tb_credential_t){0};
    r->overridden.len = 0;
    if (!read_provider(r))
        return false;
    return r->credential->target.provider->answer ||
           (read_model(r) && read_max_tokens(r) && read_max_tokens_field(r) && read_base_url(r) &&
            read_api(r) && tb_secret_dir_read_ca(&r->dir, &r->credential->extra_ca));
}

static bool take_key(const reader_t *r, tb_str_t key) {
    if (key.len == 0)
        return reject_absent(r, "api-key", "the provider's API key");
    if (!tb_secret_dir_check_value(&r->dir, "api-key", TB_VALUE_SECRET, key.ptr))
        return false;
    r->credential->key = tb_str_is(key, "none") ? TB_STR("") : tb_pool_copy(r->dir.pool, key);
    return true;
}

static bool take_headers(const reader_t *r, tb_str_t text) {
    tb_credential_t *credential = r->credential;
    credential->header_text = tb_pool_copy(r->dir.pool, text);
    const char *key_prefix = credential->key.len ? tb_cloud_key_prefix(&credential->target) : NULL;
    if (!tb_extra_headers_parse(r->dir.pool, tb_secret_dir_path(&r->dir, "headers"),
                                credential->header_text, key_prefix, &credential->headers,
                                r->dir.err))
        return false;
    if (credential->headers.count == 0)
        tb_secret_dir_warn_empty(&r->dir, "headers", "no header is added");
    credential->secrets =
        tb_extra_headers_secrets(r->dir.pool, credential->headers, credential->key);
    return true;
}

typedef struct {
    char key[TB_KEY_MAX + 1];
    tb_buf_t headers;
} secret_files_t;

static void wipe_secret_files(secret_files_t *files) {
    explicit_bzero(files->key, sizeof files->key);
    tb_buf_wipe(&files->headers);
}

static bool read_secret_files(const reader_t *r, secret_files_t *files) {
    wipe_secret_files(files);
    return tb_secret_dir_read_value(&r->dir, "api-key", files->key, sizeof files->key) &&
           tb_secret_dir_read_bytes(&r->dir, "headers", TB_EXTRA_HEADERS_SIZE_MAX, &files->headers);
}

/* The secrets are read before and after the other files. Otherwise, if the Secret were replaced in
 * between, the old ones could be sent to the new address. */
static bool read_directory(reader_t *r, secret_files_t *before, secret_files_t *after) {
    const char *changed = NULL;
    for (int i = 0; i < READS_MAX; i++) {
        /* If this fails and the provider needs a key, the second read reports the error. */
        read_secret_files(r, before);
        if (!read_settings(r))
            return false;
        if (r->credential->target.provider->answer)
            return true;
        if (!read_secret_files(r, after))
            return false;
        const tb_str_t headers = tb_buf_str(&after->headers);
        if (strcmp(before->key, after->key) != 0)
            changed = "api-key";
        else if (!tb_str_eq(tb_buf_str(&before->headers), headers))
            changed = "headers";
        else
            return take_key(r, tb_str(after->key)) && take_headers(r, headers);
    }
    return tb_fail(r->dir.err, "%s/%s keeps changing; try again once it is written", r->dir.path,
                   changed);
}

/* The model is left out if it holds a secret, which someone may have put in the wrong file. */
static void complete_profile(tb_credential_t *credential) {
    tb_job_profile_t *profile = &credential->profile;
    tb_str_copy(profile->provider, sizeof profile->provider,
                tb_str(credential->target.provider->name));
    profile->protocols = credential->target.protocols;
    profile->abilities = TB_ABILITIES;
    if (profile->model[0] && tb_contains_any_secret(credential->target.model, credential->secrets))
        strncpy(profile->model, TB_REDACTED, sizeof profile->model);
}

bool tb_credential_read(tb_pool_t *pool, const char *dir, const tb_assignment_t *assignment,
                        tb_credential_t *credential, tb_warnings_t *warnings, tb_err_t *err) {
    reader_t r = {.dir = {pool, dir, "Job", warnings, err},
                  .assignment = assignment,
                  .credential = credential};
    *credential = (tb_credential_t){0};
    secret_files_t before = {0}, after = {0};
    const bool ok = tb_secret_dir_check_names(&r.dir, tb_credential_file_names) &&
                    read_directory(&r, &before, &after);
    wipe_secret_files(&before);
    wipe_secret_files(&after);
    if (ok)
        complete_profile(credential);
    else
        tb_credential_wipe(credential);
    if (ok && r.overridden.len > 0)
        credential->disagreement = tb_pool_printf(
            pool, "%s differs from the model's settings, and decides: %.*s; make the two agree",
            dir, TB_FMT(tb_buf_str(&r.overridden)));
    tb_buf_free(&r.overridden);
    return ok;
}

static void wipe(tb_str_t *secret) {
    if (secret->len > 0)
        explicit_bzero((char *)secret->ptr, secret->len);
    *secret = TB_STR("");
}

void tb_credential_wipe(tb_credential_t *credential) {
    wipe(&credential->key);
    wipe(&credential->header_text);
    credential->headers = (tb_headers_t){0};
    credential->secrets = (tb_secrets_t){0};
}

tb_job_profile_t tb_credential_read_profile(const char *dir) {
    const tb_assignment_t needs_no_model = {.relay = &(tb_relay_request_t){.passes_model = true}};
    tb_job_profile_t profile = {.abilities = TB_ABILITIES};
    tb_pool_t *pool = tb_pool_new();
    tb_warnings_t warnings = {0};
    tb_credential_t credential;
    if (tb_credential_read(pool, dir, &needs_no_model, &credential, &warnings, &(tb_err_t){0})) {
        profile = credential.profile;
        tb_credential_wipe(&credential);
    }
    tb_buf_free(&warnings.lines);
    tb_pool_free(pool);
    return profile;
}
