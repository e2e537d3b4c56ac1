#include "k8s/resource.h"

#include "conf/table.h"
#include "core/utf8.h"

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

static bool read_number(const tb_json_t *spec, const char *key, const tb_directive_t *row,
                        void *field, tb_err_t *err) {
    const tb_json_t *value = tb_json_get_given(spec, key);
    const double number =
        value ? tb_json_number(value) : strtod(row->initial ? row->initial : "0", NULL);
    if (value && (!tb_json_is(value, TB_JSON_NUMBER) || number < row->min || number > row->max))
        return tb_fail(err, "spec.%s must be a number from %.15g to %.15g; correct it", key,
                       row->min, row->max);
    if (row->parse == tb_directive_count && number != (double)(uint64_t)number)
        return tb_fail(err, "spec.%s must be a whole number; write digits alone, as in 500000",
                       key);
    if (row->parse == tb_directive_seconds)
        *(tb_ms_t *)field = tb_ms_from_seconds(number);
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

static void to_camel_case(char key[KEY_SIZE], const char *name) {
    for (; *name; name++)
        *key++ = (char)(*name == '_' ? toupper((unsigned char)*++name) : *name);
    *key = '\0';
}

/* A TightbeamModel has the same fields, ranges and defaults as a model in the configuration
 * file, except for paths. */
static bool read_row(const tb_json_t *spec, const tb_directive_t *row, tb_model_t *model,
                     tb_err_t *err) {
    char key[KEY_SIZE], *field = (char *)model + row->offset;
    to_camel_case(key, row->name);
    if (field == model->name || row->parse == tb_directive_path || row->parse == tb_directive_pod)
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
    return read_number(spec, key, row, field, err);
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
    tb_buf_t inputs = {0};
    tb_buf_add(&inputs, tb_json_get_string(metadata, "uid"));
    tb_buf_add(&inputs, tb_json_span(spec));
    set_revision(launch, &inputs);
    return spec;
}

void tb_resource_model(const tb_json_t *object, void *summary) {
    tb_model_t *model = summary;
    const tb_json_t *spec = read_identity(object, model->name, &model->launch);
    tb_err_t err;
    bool ok = true;
    for (const tb_directive_t *row = tb_model_directives; ok && row->name; row++)
        ok = read_row(spec, row, model, &err);
    if (!ok || !read_launch(spec, &model->launch, &err))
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

void tb_resource_channel(const tb_json_t *object, void *summary) {
    tb_channel_t *channel = summary;
    const tb_json_t *spec = read_identity(object, channel->name, &channel->launch);
    tb_err_t err;
    if (!read_platform(spec, channel, &err) ||
        !read_text(spec, "targetModel", TB_VALUE_PLAIN, channel->target_model, TB_NAME_SIZE,
                   &err) ||
        !read_people(spec, &channel->allow_from, &err) ||
        !read_launch(spec, &channel->launch, &err))
        set_error(&channel->launch, &err);
}

void tb_resource_apply_settings(tb_launch_t *launch, tb_job_type_t type,
                                const tb_kubernetes_conf_t *conf) {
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
    set_revision(launch, &inputs);
}
