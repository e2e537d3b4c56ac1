#include "k8s/job_spec.h"

#include "k8s/job_resources.h"

#include <stdio.h>
#include <string.h>

/* Also limits a Job's name, because the Job's pods carry that name as a label. */
#define LABEL_MAX 63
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
    /* Dots are replaced because the name is also the pod's host name. */
    for (char *dot = start; (dot = strchr(dot, '.'));)
        *dot = '-';
    return shorten(start, ref->id);
}

/* ---- Writing ---- */

/* The operator's additions to each pod (conf/job_pod.h), or NULL. */
static const tb_json_t *read_additions(tb_pool_t *pool, const tb_conf_t *conf) {
    return tb_json_read_stored(pool, tb_str(conf->kubernetes.job_pod), 2, &(tb_err_t){0});
}

/* Returns whether the operator has set that field. */
static bool put_addition(tb_buf_t *out, const tb_conf_t *conf, const char *key) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *value = tb_json_get(read_additions(pool, conf), key);
    const bool is_set = value != NULL;
    if (is_set)
        tb_json_add_member(out, value);
    tb_pool_free(pool);
    return is_set;
}

static void put_labels(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref) {
    tb_pool_t *pool = tb_pool_new();
    char subject[LABEL_MAX];
    snprintf(subject, sizeof subject, PREFIX "%s", tb_job_subjects[ref->type]);
    TB_JSON_IN_OBJECT (out, "labels") {
        tb_json_add_cstring(out, "app.kubernetes.io/part-of", "sycophant");
        tb_json_add_cstring(out, PREFIX "type", tb_job_type_names[ref->type]);
        tb_json_add_cstring(out, subject,
                            strlen(ref->name) > LABEL_MAX ? shorten(ref->name, ref->name).text
                                                          : ref->name);
        if (tb_conf_has_database(conf))
            tb_json_add_cstring(out, PREFIX "replica", conf->history.replica);
        TB_JSON_EACH_MEMBER (label, tb_json_get(read_additions(pool, conf), "labels"))
            tb_json_add_member(out, label);
    }
    tb_pool_free(pool);
}

/* The kubelet would expand $(NAME) in a value, and reads $$ as $. */
static void put_variable(tb_buf_t *out, const char *name, const char *value) {
    if (!*value)
        return;
    tb_buf_t escaped = {0};
    for (const char *at = value; *at; at++)
        tb_buf_add(&escaped, *at == '$' ? TB_STR("$$") : (tb_str_t){at, 1});
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "name", name);
        tb_json_add_string(out, "value", tb_buf_str(&escaped));
    }
    tb_buf_free(&escaped);
}

static void put_environment(tb_buf_t *out, const tb_kubernetes_conf_t *conf,
                            tb_log_format_t log_format, const tb_job_ref_t *ref) {
    put_variable(out, "TIGHTBEAM_CONTROLLER_ADDR", conf->controller);
    put_variable(out, tb_job_name_variable(ref->type), ref->name);
    put_variable(out, "TIGHTBEAM_JOB_ID", ref->id);
    put_variable(out, "TIGHTBEAM_CONTROLLER_CA", conf->ca_pem);
    /* An older image knows neither of these, and so calls the address above. */
    put_variable(out, "TIGHTBEAM_JOBS_ADDR", conf->jobs_address);
    put_variable(out, "TIGHTBEAM_JOBS_CA", conf->jobs_ca_pem);
    put_variable(out, "HTTPS_PROXY", conf->https_proxy);
    put_variable(out, "NO_PROXY", conf->no_proxy);
    if (log_format != TB_LOG_TEXT)
        put_variable(out, "TIGHTBEAM_LOG_FORMAT", tb_log_format_names[log_format]);
}

/* Returns whether the resource has the setting. */
static bool put_pod_setting(tb_buf_t *out, const tb_launch_t *launch, const char *key) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *settings = tb_json_read_stored(pool, tb_str(launch->pod), 1, &(tb_err_t){0});
    const tb_json_t *value = tb_json_get(settings, key);
    const bool is_set = value != NULL;
    if (is_set)
        tb_json_add_raw(out, key, value->span);
    tb_pool_free(pool);
    return is_set;
}

static void put_resources(tb_buf_t *out, const tb_launch_t *launch, uint32_t memory_mib) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *settings = tb_json_read(pool, tb_str(launch->pod), &(tb_err_t){0});
    tb_job_resources_put(out, tb_json_get(settings, "resources"), memory_mib);
    tb_pool_free(pool);
}

/* Kubernetes deletes the Job together with its owner, also while no controller runs. */
static void put_owner(tb_buf_t *out, const tb_job_ref_t *ref, const tb_launch_t *launch) {
    TB_JSON_IN_ARRAY (out, "ownerReferences") {
        TB_JSON_IN_OBJECT (out, NULL) {
            tb_json_add_cstring(out, "apiVersion", PREFIX "v1");
            tb_json_add_cstring(out, "kind", tb_job_resource_kinds[ref->type]);
            tb_json_add_cstring(out, "name", ref->name);
            tb_json_add_cstring(out, "uid", launch->uid);
            tb_json_add_bool(out, "controller", true);
        }
    }
}

static void put_idle_timeout(tb_buf_t *out, const tb_model_t *model) {
    char seconds[32];
    snprintf(seconds, sizeof seconds, "%.11g", TB_SECONDS(model->idle_timeout));
    TB_JSON_IN_ARRAY (out, "args") {
        tb_json_add_cstring(out, NULL, "--idle-timeout");
        tb_json_add_cstring(out, NULL, seconds);
    }
}

static void put_container(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref,
                          const tb_launch_t *launch) {
    tb_json_add_cstring(out, "name", "job");
    tb_json_add_cstring(out, "image", launch->image);
    if (ref->type == TB_JOB_LLM)
        put_idle_timeout(out, tb_conf_model(conf, tb_str(ref->name)));
    TB_JSON_IN_ARRAY (out, "env")
        put_environment(out, &conf->kubernetes, conf->log_format, ref);
    put_resources(out, launch, conf->kubernetes.job_memory_mib);
    TB_JSON_IN_OBJECT (out, "securityContext") {
        tb_json_add_bool(out, "allowPrivilegeEscalation", false);
        tb_json_add_bool(out, "readOnlyRootFilesystem", true);
        TB_JSON_IN_OBJECT (out, "capabilities")
            TB_JSON_IN_ARRAY (out, "drop")
                tb_json_add_cstring(out, NULL, "ALL");
    }
    char mount_path[sizeof TB_SECRETS_ROOT + LABEL_MAX];
    snprintf(mount_path, sizeof mount_path, TB_SECRETS_ROOT "/%s", tb_job_type_names[ref->type]);
    TB_JSON_IN_ARRAY (out, "volumeMounts") {
        TB_JSON_IN_OBJECT (out, NULL) {
            tb_json_add_cstring(out, "name", "credential");
            tb_json_add_cstring(out, "mountPath", mount_path);
            tb_json_add_bool(out, "readOnly", true);
        }
    }
}

static void put_usual_security_context(tb_buf_t *out) {
    TB_JSON_IN_OBJECT (out, "securityContext") {
        tb_json_add_bool(out, "runAsNonRoot", true);
        tb_json_add_uint(out, "runAsUser", 65534);
        tb_json_add_uint(out, "runAsGroup", 65534);
        TB_JSON_IN_OBJECT (out, "seccompProfile")
            tb_json_add_cstring(out, "type", "RuntimeDefault");
    }
}

static void put_placement(tb_buf_t *out, const tb_conf_t *conf, const tb_launch_t *launch) {
    if (!put_pod_setting(out, launch, "nodeSelector"))
        put_addition(out, conf, "nodeSelector");
    if (!put_pod_setting(out, launch, "tolerations"))
        put_addition(out, conf, "tolerations");
    put_addition(out, conf, "affinity");
    put_addition(out, conf, "topologySpreadConstraints");
    put_addition(out, conf, "priorityClassName");
    put_addition(out, conf, "runtimeClassName");
}

/* The Secret is optional so that the pod starts, and can say what is missing. */
static void put_pod(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref,
                    const tb_launch_t *launch) {
    tb_json_add_cstring(out, "restartPolicy", "Never");
    tb_json_add_bool(out, "automountServiceAccountToken", false);
    tb_json_add_bool(out, "enableServiceLinks", false);
    /* A Channel Job needs only a few seconds to exit. */
    if (ref->type == TB_JOB_LLM && conf->kubernetes.job_grace_period != TB_DEFAULT_GRACE_PERIOD)
        tb_json_add_uint(out, "terminationGracePeriodSeconds", conf->kubernetes.job_grace_period);
    if (!put_addition(out, conf, "securityContext"))
        put_usual_security_context(out);
    put_placement(out, conf, launch);
    put_addition(out, conf, "imagePullSecrets");
    TB_JSON_IN_ARRAY (out, "volumes") {
        TB_JSON_IN_OBJECT (out, NULL) {
            tb_json_add_cstring(out, "name", "credential");
            TB_JSON_IN_OBJECT (out, "secret") {
                tb_json_add_bool(out, "optional", true);
                tb_json_add_cstring(out, "secretName", launch->secret_name);
            }
        }
    }
    TB_JSON_IN_ARRAY (out, "containers")
        TB_JSON_IN_OBJECT (out, NULL)
            put_container(out, conf, ref, launch);
}

bool tb_job_spec_put(tb_buf_t *out, const tb_conf_t *conf, const tb_job_ref_t *ref) {
    const tb_launch_t *launch = tb_job_ref_launch(ref, conf);
    if (!launch || !tb_launch_is_usable(launch) || strcmp(launch->revision, ref->revision) != 0)
        return false;
    TB_JSON_DOCUMENT (out) {
        tb_json_add_cstring(out, "apiVersion", "batch/v1");
        tb_json_add_cstring(out, "kind", "Job");
        TB_JSON_IN_OBJECT (out, "metadata") {
            put_labels(out, conf, ref);
            tb_json_add_cstring(out, "name", tb_job_name(ref).text);
            TB_JSON_IN_OBJECT (out, "annotations")
                tb_json_add_cstring(out, PREFIX "revision", launch->revision);
            if (conf->kubernetes.owner_references)
                put_owner(out, ref, launch);
        }
        TB_JSON_IN_OBJECT (out, "spec") {
            tb_json_add_uint(out, "backoffLimit", 0);
            tb_json_add_cstring(out, "podReplacementPolicy", "Failed");
            tb_json_add_uint(out, "ttlSecondsAfterFinished", 30);
            TB_JSON_IN_OBJECT (out, "template") {
                TB_JSON_IN_OBJECT (out, "metadata") {
                    put_labels(out, conf, ref);
                    put_addition(out, conf, "annotations");
                }
                TB_JSON_IN_OBJECT (out, "spec")
                    put_pod(out, conf, ref, launch);
            }
        }
    }
    return true;
}

/* ---- Reading ---- */

/* A string member as a C string in `pool`. */
static const char *text_of(tb_pool_t *pool, const tb_json_t *object, const char *key) {
    return tb_pool_copy(pool, tb_json_get_string(object, key)).ptr;
}

static const tb_json_t *find_item(const tb_json_t *array, const char *key, const char *value) {
    TB_JSON_EACH_ITEM (item, array)
        if (tb_str_is(tb_json_get_string(item, key), value))
            return item;
    return NULL;
}

/* An admission webhook may have put containers of its own first. */
static const char *variable_of(tb_pool_t *pool, const tb_json_t *job, const char *name) {
    const tb_json_t *pod = tb_json_get(tb_json_get(tb_json_get(job, "spec"), "template"), "spec");
    const tb_json_t *container = find_item(tb_json_get(pod, "containers"), "name", "job");
    return text_of(pool, find_item(tb_json_get(container, "env"), "name", name), "value");
}

static bool has_condition(const tb_json_t *job, const char *type) {
    const tb_json_t *conditions = tb_json_get(tb_json_get(job, "status"), "conditions");
    return tb_str_is(tb_json_get_string(find_item(conditions, "type", type), "status"), "True");
}

void tb_job_spec_read(const tb_json_t *object, void *summary) {
    tb_pool_t *pool = tb_pool_new();
    tb_job_summary_t *result = summary;
    const tb_json_t *metadata = tb_json_get(object, "metadata");
    const tb_str_t label = tb_json_get_string(tb_json_get(metadata, "labels"), PREFIX "type");
    const tb_job_type_t type = tb_str_is(label, "channel") ? TB_JOB_CHANNEL : TB_JOB_LLM;
    tb_str_copy(result->name.text, sizeof result->name.text, tb_json_get_string(metadata, "name"));
    result->ref = tb_job_ref(type, variable_of(pool, object, tb_job_name_variable(type)),
                             text_of(pool, tb_json_get(metadata, "annotations"), PREFIX "revision"),
                             variable_of(pool, object, "TIGHTBEAM_JOB_ID"));
    if (strlen(result->ref.id) < sizeof(tb_id_t) - 1 || !tb_is_name(result->ref.id) ||
        strcmp(tb_job_name(&result->ref).text, result->name.text) != 0)
        result->ref =
            tb_job_ref(type, result->ref.name, "", tb_sha256(tb_str(result->name.text)).hex);
    tb_str_copy(result->replica, sizeof result->replica,
                tb_json_get_string(tb_json_get(metadata, "labels"), PREFIX "replica"));
    result->phase = has_condition(object, "Failed")     ? TB_JOB_FAILED
                    : has_condition(object, "Complete") ? TB_JOB_COMPLETE
                                                        : TB_JOB_ACTIVE;
    result->is_being_deleted = tb_json_get_string(metadata, "deletionTimestamp").len > 0;
    result->is_pod_terminating =
        tb_json_get_count(tb_json_get(object, "status"), "terminating") > 0;
    tb_pool_free(pool);
}
