#include "k8s/resource.h"

#include "conf/table.h"
#include "core/utf8.h"
#include "k8s/api.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#define KEY_SIZE 64

static bool read_text(const tb_json_t *spec, const char *key, tb_value_kind_t kind, char *field,
                      size_t size, tb_err_t *err) {
    if (tb_json_get_given(spec, key) && !tb_json_is(tb_json_get_given(spec, key), TB_JSON_STRING))
        return tb_fail(err, "spec.%s must be a string; put it in quotes", key);
    const tb_str_t text = tb_json_get_string(spec, key);
    if (!tb_value_check(kind, key, text, err))
        return tb_fail(err, "spec.%s", err->text);
    tb_str_copy(field, size, tb_utf8_cut(text, size - 1));
    /* A description that is too long is cut, not refused, because only people read it. */
    return text.len < size || kind == TB_VALUE_PROSE ||
           tb_fail(err, "spec.%s is longer than %zu bytes; shorten it", key, size - 1);
}

/* Leaves the padding zero, since clients are compared as bytes. */
static void set_limit(tb_limit_t *limit, const tb_json_t *given, uint64_t value) {
    limit->is_set = given != NULL;
    limit->value = value;
}

static bool read_number(const tb_json_t *spec, const char *key, const tb_directive_t *row,
                        void *field, tb_err_t *err) {
    const tb_json_t *value = tb_json_get_given(spec, key);
    const double number =
        value ? tb_json_number(value) : strtod(row->initial ? row->initial : "0", NULL);
    if (value && (!tb_json_is(value, TB_JSON_NUMBER) || number < row->min || number > row->max))
        return tb_fail(err, "spec.%s must be a number from %.15g to %.15g; correct it", key,
                       row->min, row->max);
    if (row->parse != tb_directive_seconds && row->parse != tb_directive_money_limit &&
        number != (double)(uint64_t)number)
        return tb_fail(err, "spec.%s must be a whole number; write digits alone, as in 500000",
                       key);
    if (row->parse == tb_directive_seconds)
        *(tb_ms_t *)field = tb_ms_from_seconds(number);
    else if (row->parse == tb_directive_money_limit)
        set_limit(field, value, tb_money_from_dollars(number));
    else if (row->parse == tb_directive_limit)
        set_limit(field, value, (uint64_t)number);
    else if (row->size == sizeof(uint64_t))
        *(uint64_t *)field = (uint64_t)number;
    else
        *(uint32_t *)field = (uint32_t)number;
    return true;
}

static bool read_extra(const tb_json_t *spec, char *field, size_t size, tb_err_t *err) {
    if (!tb_json_get_given(spec, "extra"))
        return true;
    tb_pool_t *pool = tb_pool_new();
    tb_str_t extra;
    const bool ok = tb_extra_check(pool, tb_json_get_span(spec, "extra"), &extra, err) &&
                    tb_str_copy(field, size, extra);
    tb_pool_free(pool);
    return ok;
}

static bool read_flag(const tb_json_t *spec, const char *key, bool *field, tb_err_t *err) {
    const tb_json_t *value = tb_json_get_given(spec, key);
    *field = tb_json_is_true(value);
    return !value || tb_json_is(value, TB_JSON_BOOL) ||
           tb_fail(err, "spec.%s must be true or false; write one, without quotes", key);
}

static bool is_list_or_absent(const tb_json_t *value, const char *key, tb_err_t *err) {
    return !value || tb_json_is(value, TB_JSON_ARRAY) ||
           tb_fail(err, "spec.%s must be a list; put [ ] around it", key);
}

static bool read_globs(const tb_json_t *spec, const char *key, tb_globs_t *globs, tb_err_t *err) {
    const tb_json_t *list = tb_json_get_given(spec, key);
    if (!is_list_or_absent(list, key, err))
        return false;
    TB_JSON_EACH_ITEM (pattern, list)
        if (!tb_globs_add(globs, tb_json_string(pattern), err))
            return tb_fail(err, "spec.%s %s", key, err->text);
    return true;
}

static bool read_glob_limit(const tb_json_t *spec, const char *key, tb_glob_limit_t *limit,
                            tb_err_t *err) {
    limit->is_set = tb_json_get_given(spec, key) != NULL;
    return read_globs(spec, key, &limit->globs, err);
}

/* One hash, or a list of them. */
static bool read_hashes(const tb_json_t *spec, const char *key, tb_token_hashes_t *hashes,
                        tb_err_t *err) {
    const tb_json_t *value = tb_json_get_given(spec, key);
    bool ok = !value || tb_json_is(value, TB_JSON_ARRAY) ||
              tb_token_hashes_add(hashes, tb_json_string(value), err);
    TB_JSON_EACH_ITEM (item, value)
        ok = ok && tb_token_hashes_add(hashes, tb_json_string(item), err);
    return ok || tb_fail(err, "spec.%s %s", key, err->text);
}

static void to_camel_case(char key[KEY_SIZE], const char *name) {
    for (; *name; name++)
        *key++ = (char)(*name == '_' ? toupper((unsigned char)*++name) : *name);
    *key = '\0';
}

/* A TightbeamModel or TightbeamClient has the same fields, ranges and defaults as a model or client
 * in the configuration file, except for its name and for paths. */
static bool read_row(const tb_json_t *spec, const tb_directive_t *row, void *target,
                     tb_err_t *err) {
    char key[KEY_SIZE], *field = (char *)target + row->offset;
    to_camel_case(key, row->name);
    if (strcmp(key, "name") == 0 || row->parse == tb_directive_path ||
        row->parse == tb_directive_pod)
        return true;
    if (row->parse == tb_directive_text)
        return read_text(spec, key, row->kind, field, row->size, err);
    if (row->parse == tb_directive_extra)
        return read_extra(spec, field, row->size, err);
    if (row->parse == tb_directive_prices)
        return !tb_json_get_given(spec, key) ||
               tb_prices_read(tb_json_get(spec, key), (tb_prices_t *)field, err);
    if (row->parse == tb_directive_flag)
        return read_flag(spec, key, (bool *)field, err);
    if (row->parse == tb_directive_globs)
        return read_globs(spec, key, (tb_globs_t *)field, err);
    if (row->parse == tb_directive_glob_limit)
        return read_glob_limit(spec, key, (tb_glob_limit_t *)field, err);
    if (row->parse == tb_directive_token_hashes)
        return read_hashes(spec, key, (tb_token_hashes_t *)field, err);
    return read_number(spec, key, row, field, err);
}

static bool read_rows(const tb_json_t *spec, const tb_directive_t *table, void *target,
                      tb_err_t *err) {
    for (const tb_directive_t *row = table; row->name; row++)
        if (!read_row(spec, row, target, err))
            return false;
    return true;
}

static bool read_pod(const tb_json_t *spec, tb_launch_t *launch, tb_err_t *err) {
    static const char *const keys[] = {"resources", "nodeSelector", "tolerations"};
    tb_buf_t pod = {0};
    size_t size = 0;
    TB_JSON_DOCUMENT (&pod) {
        for (size_t i = 0; i < TB_COUNT(keys); i++) {
            const tb_json_t *value = tb_json_get_given(spec, keys[i]);
            if (!value)
                continue;
            tb_json_add_raw(&pod, keys[i], value->span);
            size += value->span.len;
        }
    }
    tb_str_copy(launch->pod, sizeof launch->pod, tb_buf_str(&pod));
    tb_buf_free(&pod);
    return size <= TB_POD_SETTINGS_MAX ||
           tb_fail(err, "resources, nodeSelector and tolerations pass %d bytes; shorten them",
                   TB_POD_SETTINGS_MAX);
}

static bool read_launch(const tb_json_t *spec, tb_launch_t *launch, tb_err_t *err) {
    if (!read_text(spec, "secretName", TB_VALUE_PLAIN, launch->secret_name,
                   sizeof launch->secret_name, err))
        return false;
    if (!launch->secret_name[0])
        return tb_fail(err, "spec.secretName is missing; name the Secret with its credential");
    return read_text(spec, "image", TB_VALUE_PLAIN, launch->image, sizeof launch->image, err) &&
           read_pod(spec, launch, err);
}

static void set_revision(tb_launch_t *launch, tb_buf_t *inputs) {
    tb_str_copy(launch->revision, sizeof launch->revision,
                tb_str(tb_sha256(tb_buf_str(inputs)).hex));
    tb_buf_free(inputs);
}

static void set_error(tb_launch_t *launch, const tb_err_t *err) {
    tb_str_copy(launch->error, sizeof launch->error,
                tb_utf8_cut(tb_str(err->text), sizeof launch->error - 1));
}

/* Sets the name and the revision, and returns the spec. The revision includes the uid, so a
 * resource that is deleted and created again gets a new revision. */
static const tb_json_t *read_identity(const tb_json_t *object, char *name, tb_launch_t *launch) {
    const tb_json_t *metadata = tb_json_get(object, "metadata");
    const tb_json_t *spec = tb_json_get(object, "spec");
    tb_str_copy(name, TB_NAME_SIZE, tb_json_get_string(metadata, "name"));
    tb_str_copy(launch->uid, sizeof launch->uid, tb_json_get_string(metadata, "uid"));
    tb_buf_t inputs = {0};
    tb_buf_puts(&inputs, launch->uid);
    tb_buf_add(&inputs, tb_json_span(spec));
    set_revision(launch, &inputs);
    return spec;
}

void tb_resource_model(const tb_json_t *object, void *summary) {
    tb_model_resource_t *resource = summary;
    tb_status_read(object, &resource->shown);
    tb_model_t *model = &resource->model;
    const tb_json_t *spec = read_identity(object, model->name, &model->launch);
    tb_err_t err;
    if (!read_rows(spec, tb_model_directives, model, &err) ||
        !read_launch(spec, &model->launch, &err))
        set_error(&model->launch, &err);
}

static bool read_platform(const tb_json_t *spec, tb_channel_t *channel, tb_err_t *err) {
    for (channel->type = 0; tb_platform_names[channel->type]; channel->type++)
        if (tb_str_is(tb_json_get_string(spec, "type"), tb_platform_names[channel->type]))
            return true;
    channel->type = 0;
    return tb_fail(err, "spec.type is no known platform; write \"discord\" or \"slack\"");
}

static bool read_people(const tb_json_t *spec, tb_allow_list_t *people, tb_err_t *err) {
    const tb_json_t *list = tb_json_get_given(spec, "allowFrom");
    people->is_limited = list != NULL;
    if (!is_list_or_absent(list, "allowFrom", err))
        return false;
    TB_JSON_EACH_ITEM (person, list)
        if (!tb_allow_list_add(people, tb_json_string(person), err))
            return tb_fail(err, "spec.allowFrom %s", err->text);
    return true;
}

static bool read_channel_client(const tb_json_t *spec, tb_channel_t *channel, tb_err_t *err) {
    return read_text(spec, "client", TB_VALUE_PLAIN, channel->client, sizeof channel->client,
                     err) &&
           (tb_client_name_valid(tb_str(tb_channel_client(channel))) ||
            tb_fail(
                err,
                "spec.client is no client's name; write 1 to 63 small letters, digits and \"-\""));
}

void tb_resource_channel(const tb_json_t *object, void *summary) {
    tb_channel_resource_t *resource = summary;
    tb_status_read(object, &resource->shown);
    tb_channel_t *channel = &resource->channel;
    const tb_json_t *spec = read_identity(object, channel->name, &channel->launch);
    tb_err_t err;
    if (!read_platform(spec, channel, &err) ||
        !read_text(spec, "targetModel", TB_VALUE_PLAIN, channel->target_model, TB_NAME_SIZE,
                   &err) ||
        !read_channel_client(spec, channel, &err) ||
        !read_people(spec, &channel->allow_from, &err) ||
        !read_launch(spec, &channel->launch, &err))
        set_error(&channel->launch, &err);
}

/* NAME is an account in the resource's own namespace, and NAMESPACE/NAME one in any. */
static bool read_account(const tb_json_t *spec, tb_str_t namespace, tb_hash_t *account,
                         tb_err_t *err) {
    const tb_json_t *value = tb_json_get_given(spec, "serviceAccount");
    if (!value)
        return true;
    tb_str_t name = tb_json_string(value);
    tb_str_take_until(&name, '/', &namespace);
    *account = tb_account_key(namespace, name);
    return (namespace.len > 0 && tb_str_is_word(namespace, "-") && name.len > 0 &&
            tb_str_is_word(name, "-.")) ||
           tb_fail(err, "spec.serviceAccount is no account's name; write NAME or NAMESPACE/NAME");
}

void tb_resource_client(const tb_json_t *object, void *summary) {
    tb_client_resource_t *resource = summary;
    tb_status_read(object, &resource->shown);
    tb_client_conf_t *client = &resource->client;
    const tb_json_t *spec = tb_json_get(object, "spec");
    const tb_str_t name = tb_json_get_string(tb_json_get(object, "metadata"), "name");
    tb_str_copy(resource->name, sizeof resource->name, name);
    tb_str_copy(client->name, sizeof client->name, name);
    tb_err_t err;
    if (!tb_client_name_valid(name))
        tb_err_set(&resource->error, "a client's name is 1 to 63 small letters, digits and \"-\"; "
                                     "create it under such a name");
    else if (!read_rows(spec, tb_client_directives, client, &err) ||
             !read_account(spec, tb_str(tb_api_namespace()), &client->account, &err))
        resource->error = err;
}

void tb_resource_apply_settings(tb_launch_t *launch, tb_job_type_t type,
                                const tb_kubernetes_conf_t *conf, tb_log_format_t log_format) {
    if (!launch->image[0])
        memcpy(launch->image, type == TB_JOB_LLM ? conf->llm_job_image : conf->channel_job_image,
               sizeof launch->image);
    if (!launch->image[0] && tb_launch_is_usable(launch)) {
        tb_err_t err;
        tb_err_set(&err,
                   "it has no image; set spec.image, or the controller's kubernetes.%s_job_image",
                   tb_job_type_names[type]);
        set_error(launch, &err);
    }
    tb_buf_t inputs = {0};
    tb_buf_printf(&inputs, "%s\n%s\n%s\n%s\n%s\n%s", launch->revision, launch->image,
                  conf->controller, conf->https_proxy, conf->no_proxy, conf->ca_pem);
    if (log_format != TB_LOG_TEXT) /* So the Jobs of earlier versions keep their revision. */
        tb_buf_puts(&inputs, tb_log_format_names[log_format]);
    if (conf->owner_references)
        tb_buf_puts(&inputs, "\nowned");
    if (type == TB_JOB_LLM && conf->job_grace_period != TB_DEFAULT_GRACE_PERIOD)
        tb_buf_printf(&inputs, "\ngrace %u", conf->job_grace_period);
    if (conf->job_memory_mib != TB_DEFAULT_JOB_MEMORY_MIB)
        tb_buf_printf(&inputs, "\nmemory %u", conf->job_memory_mib);
    tb_buf_printf(&inputs, "%s%s%s", conf->jobs_address, conf->jobs_ca_pem, conf->job_pod);
    set_revision(launch, &inputs);
}
