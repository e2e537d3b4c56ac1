#include "cli/exec_opencode.h"

#include "cli/exec_opencode_settings.h"
#include "conf/model_match.h"
#include "core/file.h"
#include "json/json.h"

#include <stdlib.h>

/* The provider under which opencode lists the instance's own models. */
#define OURS "tightbeam"

typedef struct {
    const char *provider; /* Our name for the vendor. */
    const char *id;       /* opencode's name for it. */
    const char *package; /* Speaks its protocol; for OpenAI that is Chat, which all servers have. */
    const char *path;
    bool is_translated; /* A model of any vendor can answer its protocol. */
} vendor_t;

static const vendor_t vendors[] = {
    {"openai", "openai", "@ai-sdk/openai-compatible", "/v1", true},
    {"anthropic", "anthropic", "@ai-sdk/anthropic", "/v1", true},
    {"gemini", "google", "@ai-sdk/google", "/v1beta", false},
};

/* NULL if neither the model's settings nor a readable credential directory tell. */
static const vendor_t *vendor_of(tb_pool_t *pool, const tb_model_t *model) {
    char provider[sizeof model->provider];
    const char *dir = model->launch.secret_dir;
    if (!*dir || !tb_file_read_value(tb_pool_printf(pool, "%s/provider", dir).ptr, provider,
                                     sizeof provider, &(tb_err_t){0}))
        memcpy(provider, model->provider, sizeof provider);
    for (size_t i = 0; i < TB_COUNT(vendors); i++)
        if (strcmp(provider, vendors[i].provider) == 0)
            return &vendors[i];
    return NULL;
}

/* With pass_model, the provider would be sent the name of another vendor's model. */
static bool may_serve(tb_pool_t *pool, const tb_model_t *model, const vendor_t *asked) {
    const vendor_t *vendor = vendor_of(pool, model);
    return !vendor || vendor == asked ||
           (asked->is_translated && model->aliases.text[0] && !model->pass_model);
}

/* Whether the instance can answer for a setting such as "anthropic/claude-sonnet-5-6". */
static bool is_served(tb_pool_t *pool, const tb_exec_instance_t *instance, tb_str_t choice) {
    const tb_conf_t *conf = instance->conf;
    const char *slash = choice.len ? memchr(choice.ptr, '/', choice.len) : NULL;
    if (!slash)
        return false;
    const tb_str_t id = {choice.ptr, (size_t)(slash - choice.ptr)};
    const tb_str_t name = tb_str_skip(choice, id.len + 1);
    if (tb_str_is(id, OURS))
        return tb_conf_usable_model(conf, instance->client, name);
    const tb_model_t *model = tb_conf_match_model(conf, instance->client, name, &(tb_err_t){0});
    for (size_t i = 0; i < TB_COUNT(vendors); i++)
        if (tb_str_is(id, vendors[i].id))
            return conf->model_count == 0 || (model && may_serve(pool, model, &vendors[i]));
    return false;
}

/* The name to ask for. With pass_model the provider gets that name, so ours would not do. */
static const char *name_to_send(const tb_exec_instance_t *instance, const tb_model_t *model) {
    const tb_conf_t *conf = instance->conf;
    const bool is_reached =
        tb_conf_match_model(conf, instance->client, tb_str(model->model), &(tb_err_t){0}) == model;
    return model->pass_model && model->model[0] && is_reached ? model->model : model->name;
}

/* "" has opencode choose among the vendors' models. */
static const char *default_choice(tb_pool_t *pool, const tb_exec_instance_t *instance) {
    const tb_conf_t *conf = instance->conf;
    const tb_model_t *model = tb_conf_default_model(conf, instance->client);
    if (!model || (model->pass_model && !model->model[0] && model->aliases.text[0]))
        return "";
    return tb_pool_printf(pool, OURS "/%s", model->name).ptr;
}

static void add_our_model(tb_buf_t *out, tb_pool_t *pool, const tb_exec_instance_t *instance,
                          const tb_model_t *model) {
    const vendor_t *known = vendor_of(pool, model), *vendor = known ? known : &vendors[0];
    TB_JSON_IN_OBJECT (out, model->name) {
        tb_json_add_cstring(out, "id", name_to_send(instance, model));
        TB_JSON_IN_OBJECT (out, "provider") {
            tb_json_add_cstring(out, "npm", vendor->package);
            tb_json_add_string(out, "api",
                               tb_pool_printf(pool, "%s%s", instance->origin, vendor->path));
        }
    }
}

/* `base_url` is empty where each model has its own. */
static void add_options(tb_buf_t *out, tb_str_t base_url) {
    TB_JSON_IN_OBJECT (out, "options") {
        tb_json_add_optional(out, "baseURL", base_url);
        tb_json_add_cstring(out, "apiKey", "{env:OPENAI_API_KEY}");
    }
}

static void add_vendor(tb_buf_t *out, tb_pool_t *pool, const char *origin, const vendor_t *vendor) {
    TB_JSON_IN_OBJECT (out, vendor->id)
        add_options(out, tb_pool_printf(pool, "%s%s", origin, vendor->path));
}

/* A variable holds 128 KiB at most. */
#define LISTED_MODELS_MAX 128

static void add_providers(tb_buf_t *out, tb_pool_t *pool, const tb_exec_instance_t *instance) {
    const tb_conf_t *conf = instance->conf;
    const tb_model_t *usual = tb_conf_default_model(conf, instance->client);
    size_t listed = 0;
    TB_JSON_IN_OBJECT (out, "provider") {
        for (size_t i = 0; i < TB_COUNT(vendors); i++)
            add_vendor(out, pool, instance->origin, &vendors[i]);
        TB_JSON_IN_OBJECT (out, OURS) {
            tb_json_add_cstring(out, "name", "Tightbeam");
            add_options(out, TB_STR(""));
            TB_JSON_IN_OBJECT (out, "models")
                TB_USABLE_MODELS_EACH (model, conf, instance->client)
                    if (listed++ < LISTED_MODELS_MAX || model == usual)
                        add_our_model(out, pool, instance, model);
        }
    }
}

static bool may_have_vendor(tb_pool_t *pool, const tb_conf_t *conf, const vendor_t *wanted) {
    for (size_t i = 0; i < conf->model_count; i++)
        if (may_serve(pool, &conf->models[i], wanted))
            return true;
    return conf->model_count == 0; /* They are in Kubernetes. */
}

static void add_enabled(tb_buf_t *out, tb_pool_t *pool, const tb_conf_t *conf) {
    TB_JSON_IN_ARRAY (out, "enabled_providers") {
        for (size_t i = 0; i < TB_COUNT(vendors); i++)
            if (may_have_vendor(pool, conf, &vendors[i]))
                tb_json_add_cstring(out, NULL, vendors[i].id);
        tb_json_add_cstring(out, NULL, OURS);
    }
    tb_json_add_raw(out, "disabled_providers", TB_STR("[]"));
}

/* The user's choices stay wherever they work. */
static void add_choices(tb_buf_t *out, tb_pool_t *pool, const tb_exec_instance_t *instance) {
    const tb_str_t model = tb_opencode_setting(pool, "model");
    const tb_str_t small = tb_opencode_setting(pool, "small_model");
    tb_json_add_string(out, "model",
                       is_served(pool, instance, model) ? model
                                                        : tb_str(default_choice(pool, instance)));
    tb_json_add_string(out, "small_model", is_served(pool, instance, small) ? small : TB_STR(""));
}

void tb_exec_opencode_redirect(tb_pool_t *pool, const tb_exec_instance_t *instance) {
    static const char *const replaced[] = {"provider", "enabled_providers", "disabled_providers",
                                           "model",    "small_model",       NULL};
    tb_buf_t settings = {0};
    TB_JSON_DOCUMENT (&settings) {
        TB_JSON_EACH_MEMBER (member, tb_opencode_inline_settings(pool))
            if (!tb_str_is_one_of(member->key, replaced))
                tb_json_add_member(&settings, member);
        add_providers(&settings, pool, instance);
        add_enabled(&settings, pool, instance->conf);
        add_choices(&settings, pool, instance);
    }
    setenv("OPENCODE_CONFIG_CONTENT", tb_pool_copy(pool, tb_buf_str(&settings)).ptr, 1);
    tb_buf_free(&settings);
    /* These plugins send the requests of a user who is logged in straight to the vendor. */
    setenv("OPENCODE_DISABLE_DEFAULT_PLUGINS", "1", 1);
}
