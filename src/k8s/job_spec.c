#include "k8s/job_spec.h"

#include <stdio.h>
#include <string.h>

#define LABEL_MAX 63 /* Also for a Job's name, which its pods get as a label. */
#define HASH_DIGITS 10
#define PREFIX "tightbeam.dev/"

/* ---- Names ---- */

/* The start of `text`, a dash and a hash of `hashed`: at most LABEL_MAX characters. */
static tb_job_name_t shorten(const char *text, const char *hashed) {
    tb_job_name_t name;
    snprintf(name.text, sizeof name.text, "%.*s-%.*s", LABEL_MAX - HASH_DIGITS - 1, text,
             HASH_DIGITS, tb_sha256(tb_str(hashed)).hex);
    return name;
}

tb_job_name_t tb_job_name(const tb_job_ref_t *ref) {
    char start[2 * TB_NAME_SIZE];
    snprintf(start, sizeof start, "tightbeam-%s-%s", tb_job_type_names[ref->type], ref->name);
    /* The name is also the pod's host name. */
    for (char *dot = start; (dot = strchr(dot, '.'));)
        *dot = '-';
    return shorten(start, ref->id);
}

/* ---- Writing ---- */

static void put_labels(tb_buf_t *out, const tb_job_ref_t *ref) {
    tb_buf_printf(out,
                  "\"labels\":{\"app.kubernetes.io/part-of\":\"sycophant\",\"" PREFIX
                  "type\":\"%s\",\"" PREFIX "%s\":",
                  tb_job_type_names[ref->type], tb_job_subjects[ref->type]);
    tb_json_put(out, tb_str(strlen(ref->name) > LABEL_MAX ? shorten(ref->name, ref->name).text
                                                          : ref->name));
    tb_buf_puts(out, "}");
}

/* The kubelet would expand $(NAME) in a value, and reads $$ as $. */
static void put_variable(tb_buf_t *out, const char *name, const char *value) {
    if (!*value)
        return;
    tb_buf_t escaped = {0};
    for (const char *at = value; *at; at++)
        tb_buf_add(&escaped, *at == '$' ? TB_STR("$$") : (tb_str_t){at, 1});
    tb_json_put_comma(out);
    tb_buf_printf(out, "{\"name\":\"%s\"", name);
    tb_json_put_field(out, "value", tb_buf_str(&escaped));
    tb_buf_puts(out, "}");
    tb_buf_free(&escaped);
}

static void put_environment(tb_buf_t *out, const tb_kubernetes_conf_t *conf,
                            const tb_job_ref_t *ref) {
    tb_buf_puts(out, ",\"env\":[");
    put_variable(out, "TIGHTBEAM_CONTROLLER_ADDR", conf->controller);
    put_variable(out, tb_job_name_variable(ref->type), ref->name);
    put_variable(out, "TIGHTBEAM_JOB_ID", ref->id);
    put_variable(out, "TIGHTBEAM_CONTROLLER_CA", conf->ca_pem);
    put_variable(out, "HTTPS_PROXY", conf->https_proxy);
    put_variable(out, "NO_PROXY", conf->no_proxy);
    tb_buf_puts(out, "]");
}

static void put_pod_setting(tb_buf_t *out, const tb_launch_t *launch, const char *key,
                            const char *otherwise) {
    tb_str_t value = tb_json_member(tb_str(launch->pod), key);
    if (value.len == 0)
        value = tb_str(otherwise);
    if (value.len > 0)
        tb_buf_printf(out, ",\"%s\":%.*s", key, TB_FMT(value));
}

static void put_container(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref,
                          const tb_launch_t *launch) {
    tb_buf_puts(out, "{\"name\":\"job\"");
    tb_json_put_field(out, "image", tb_str(launch->image));
    if (ref->type == TB_JOB_LLM)
        tb_buf_printf(out, ",\"args\":[\"--idle-timeout\",\"%.11g\"]",
                      TB_SECONDS(tb_conf_model(conf, tb_str(ref->name))->idle_timeout));
    put_environment(out, &conf->kubernetes, ref);
    put_pod_setting(out, launch, "resources",
                    "{\"requests\":{\"cpu\":\"10m\",\"memory\":\"32Mi\"}}");
    tb_buf_printf(out,
                  ",\"securityContext\":{\"allowPrivilegeEscalation\":false,"
                  "\"readOnlyRootFilesystem\":true,\"capabilities\":{\"drop\":[\"ALL\"]}},"
                  "\"volumeMounts\":[{\"name\":\"credential\",\"mountPath\":\"" TB_SECRETS_ROOT
                  "/%s\",\"readOnly\":true}]}",
                  tb_job_type_names[ref->type]);
}

/* The Secret is optional so that the pod starts, and can say what is missing. */
static void put_pod(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref,
                    const tb_launch_t *launch) {
    tb_buf_puts(out, "{\"restartPolicy\":\"Never\",\"automountServiceAccountToken\":false,"
                     "\"enableServiceLinks\":false,\"securityContext\":{\"runAsNonRoot\":true,"
                     "\"runAsUser\":65534,\"runAsGroup\":65534,"
                     "\"seccompProfile\":{\"type\":\"RuntimeDefault\"}}");
    put_pod_setting(out, launch, "nodeSelector", NULL);
    put_pod_setting(out, launch, "tolerations", NULL);
    tb_buf_puts(out, ",\"volumes\":[{\"name\":\"credential\",\"secret\":{\"optional\":true");
    tb_json_put_field(out, "secretName", tb_str(launch->secret_name));
    tb_buf_puts(out, "}}],\"containers\":[");
    put_container(out, conf, ref, launch);
    tb_buf_puts(out, "]}");
}

bool tb_job_spec_put(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref) {
    const tb_launch_t *launch = tb_job_ref_launch(ref, conf);
    if (!launch || !tb_launch_is_usable(launch) || strcmp(launch->revision, ref->revision) != 0)
        return false;
    tb_buf_puts(out, "{\"apiVersion\":\"batch/v1\",\"kind\":\"Job\",\"metadata\":{");
    put_labels(out, ref);
    tb_json_put_field(out, "name", tb_str(tb_job_name(ref).text));
    tb_buf_printf(out,
                  ",\"annotations\":{\"" PREFIX "revision\":\"%s\"}},\"spec\":{\"backoffLimit\":0,"
                  "\"podReplacementPolicy\":\"Failed\",\"ttlSecondsAfterFinished\":30,"
                  "\"template\":{\"metadata\":{",
                  launch->revision);
    put_labels(out, ref);
    tb_buf_puts(out, "},\"spec\":");
    put_pod(out, conf, ref, launch);
    tb_buf_puts(out, "}}}");
    return true;
}

/* ---- Reading ---- */

/* The string's own NUL ends what this returns. */
static const char *text_of(const json_t *object, const char *key) {
    const tb_str_t text = tb_json_text(object, key);
    return text.len > 0 ? text.ptr : "";
}

static const json_t *find_item(const json_t *array, const char *key, const char *value) {
    for (size_t i = 0; i < json_array_size(array); i++)
        if (strcmp(text_of(json_array_get(array, i), key), value) == 0)
            return json_array_get(array, i);
    return NULL;
}

/* An admission webhook may have put containers of its own first. */
static const char *variable_of(const json_t *job, const char *name) {
    const json_t *pod =
        json_object_get(json_object_get(json_object_get(job, "spec"), "template"), "spec");
    const json_t *container = find_item(json_object_get(pod, "containers"), "name", "job");
    return text_of(find_item(json_object_get(container, "env"), "name", name), "value");
}

static bool has_condition(const json_t *job, const char *type) {
    const json_t *conditions = json_object_get(json_object_get(job, "status"), "conditions");
    return strcmp(text_of(find_item(conditions, "type", type), "status"), "True") == 0;
}

void tb_job_spec_read(const json_t *object, tb_str_t text, void *digest) {
    (void)text;
    tb_job_seen_t *seen = digest;
    const json_t *metadata = json_object_get(object, "metadata");
    const tb_str_t label = tb_json_text(json_object_get(metadata, "labels"), PREFIX "type");
    const tb_job_type_t type = tb_str_is(label, "channel") ? TB_JOB_CHANNEL : TB_JOB_LLM;
    tb_str_copy(seen->name.text, sizeof seen->name.text, tb_json_text(metadata, "name"));
    seen->ref = tb_job_ref(type, variable_of(object, tb_job_name_variable(type)),
                           text_of(json_object_get(metadata, "annotations"), PREFIX "revision"),
                           variable_of(object, "TIGHTBEAM_JOB_ID"));
    if (strlen(seen->ref.id) < sizeof(tb_id_t) - 1 || !tb_is_name(seen->ref.id) ||
        strcmp(tb_job_name(&seen->ref).text, seen->name.text) != 0)
        seen->ref = tb_job_ref(type, seen->ref.name, "", tb_sha256(tb_str(seen->name.text)).hex);
    seen->phase = has_condition(object, "Failed")     ? TB_JOB_FAILED
                  : has_condition(object, "Complete") ? TB_JOB_COMPLETE
                                                      : TB_JOB_ACTIVE;
    seen->is_being_deleted = *text_of(metadata, "deletionTimestamp") != '\0';
}
