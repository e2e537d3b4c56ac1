#include "conf/job_pod.h"

#include "core/text_file.h"
#include "json/json.h"

/* The API server checks what is inside each field. */
static const struct {
    const char *name;
    tb_json_type_t type;
} fields[] = {
    {"labels", TB_JSON_OBJECT},           {"annotations", TB_JSON_OBJECT},
    {"securityContext", TB_JSON_OBJECT},  {"nodeSelector", TB_JSON_OBJECT},
    {"tolerations", TB_JSON_ARRAY},       {"affinity", TB_JSON_OBJECT},
    {"imagePullSecrets", TB_JSON_ARRAY},  {"topologySpreadConstraints", TB_JSON_ARRAY},
    {"runtimeClassName", TB_JSON_STRING}, {"priorityClassName", TB_JSON_STRING},
};

static bool check_field(const tb_json_t *member, tb_err_t *err) {
    for (size_t i = 0; i < TB_COUNT(fields); i++)
        if (tb_str_is(member->key, fields[i].name))
            return member->type == fields[i].type ||
                   tb_fail(err, "\"%s\" has the wrong type; write it as in a pod", fields[i].name);
    return tb_fail(err, "\"%.*s\" cannot be set; tightbeam.conf(5) lists the fields that can",
                   TB_FMT(member->key));
}

static bool check_pod(const tb_json_t *pod, tb_err_t *err) {
    TB_JSON_EACH_MEMBER (member, pod)
        if (!check_field(member, err))
            return false;
    TB_JSON_EACH_MEMBER (label, tb_json_get(pod, "labels"))
        if (tb_str_starts(label->key, "tightbeam.dev/") ||
            tb_str_is(label->key, "app.kubernetes.io/part-of"))
            return tb_fail(err, "the label %.*s is the controller's own; remove it",
                           TB_FMT(label->key));
    return true;
}

bool tb_job_pod_read(tb_kubernetes_conf_t *kubernetes, tb_err_t *err) {
    const char *path = kubernetes->job_pod_file;
    if (!path[0])
        return true;
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t text = {0};
    tb_str_t object;
    bool ok = tb_text_file_read(path, sizeof kubernetes->job_pod - 1, &text, err);
    if (ok && !(tb_json_object_text(pool, tb_buf_str(&text), &object, err) &&
                check_pod(tb_json_read_stored(pool, object, 2, err), err)))
        ok = tb_fail(err, "%s: %s", path, err->text);
    if (ok && !tb_str_copy(kubernetes->job_pod, sizeof kubernetes->job_pod, object))
        ok = tb_fail(err, "%s is too long; shorten it", path);
    tb_buf_free(&text);
    tb_pool_free(pool);
    return ok || tb_fail(err, "kubernetes.job_pod_file: %s", err->text);
}
