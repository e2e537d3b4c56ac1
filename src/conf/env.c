#include "conf/env.h"

#include "conf/job_pod.h"
#include "conf/value.h"
#include "core/address.h"
#include "core/file.h"

#include <arpa/inet.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define JOB_ID_MIN 16

static bool override_from_variable(const char *variable, char *field, size_t size, tb_err_t *err) {
    const char *value = getenv(variable);
    if (!value || !*value)
        return true;
    if (!tb_value_check(TB_VALUE_PLAIN, variable, tb_str(value), err))
        return false;
    memset(field, 0, size); /* A reload compares all of a field's bytes. */
    return tb_str_copy(field, size, tb_str(value)) ||
           tb_fail(err, "%s is longer than %zu bytes; shorten it", variable, size - 1);
}

#define OVERRIDE(variable, field, err) override_from_variable(variable, field, sizeof(field), err)

static bool check_address(const char *variable, const char *address, tb_err_t *err) {
    return tb_address_parse(address, &(tb_address_t){0}, err) ||
           tb_fail(err, "%s: %s", variable, err->text);
}

static bool check_controller(const char *address, tb_err_t *err) {
    return check_address("TIGHTBEAM_CONTROLLER_ADDR", address, err);
}

bool tb_conf_override_log_format(tb_log_format_t *format, tb_err_t *err) {
    const tb_str_t value = tb_str(getenv("TIGHTBEAM_LOG_FORMAT"));
    for (tb_log_format_t each = 0; tb_log_format_names[each]; each++) {
        if (tb_str_eq_any_case(value, tb_str(tb_log_format_names[each]))) {
            *format = each;
            return true;
        }
    }
    return value.len == 0 ||
           tb_fail(err, "TIGHTBEAM_LOG_FORMAT cannot be \"%s\"; write text or json", value.ptr);
}

/* ---- A sidecar ---- */

static bool override_address(const char *variable, char field[TB_PATH_SIZE], tb_err_t *err) {
    return override_from_variable(variable, field, TB_PATH_SIZE, err) &&
           (!field[0] || check_address(variable, field, err));
}

static bool override_retention(uint32_t *days, tb_err_t *err) {
    const char *value = getenv("TIGHTBEAM_RETENTION_DAYS");
    if (!value || !*value)
        return true;
    const unsigned long number = strtoul(value, NULL, 10);
    if (value[strspn(value, "0123456789")] || number > TB_RETENTION_DAYS_MAX)
        return tb_fail(err, "TIGHTBEAM_RETENTION_DAYS must be a whole number from 0 to %d",
                       TB_RETENTION_DAYS_MAX);
    *days = (uint32_t)number;
    return true;
}

bool tb_conf_complete_sidecar(tb_conf_t *conf, tb_err_t *err) {
    return OVERRIDE("TIGHTBEAM_OTLP_URL", conf->tracing.otlp_url, err) &&
           OVERRIDE("TIGHTBEAM_OTLP_HEADERS_FILE", conf->tracing.headers_file, err) &&
           OVERRIDE("TIGHTBEAM_OTLP_CA_FILE", conf->tracing.ca_file, err) &&
           override_address("TIGHTBEAM_HTTP_LISTEN", conf->http.listen, err) &&
           override_address("TIGHTBEAM_CONSOLE_LISTEN", conf->console.listen, err) &&
           override_retention(&conf->history.retention_days, err) &&
           OVERRIDE("TIGHTBEAM_CONSOLE_TOKEN_FILE", conf->console.token_file, err) &&
           OVERRIDE("TIGHTBEAM_SIGNING_KEY_FILE", conf->history.signing_key_file, err);
}

/* ---- A Job ---- */

static bool check_id_length(const char *id, const char *source, tb_err_t *err) {
    return strlen(id) >= JOB_ID_MIN ||
           tb_fail(err, "%s must hold %d to %d visible ASCII characters", source, JOB_ID_MIN,
                   TB_JOB_ID_SIZE - 1);
}

bool tb_conf_read_job_id(const char *path, char id[TB_JOB_ID_SIZE], tb_err_t *err) {
    if (tb_file_read_value(path, id, TB_JOB_ID_SIZE, err) && check_id_length(id, path, err))
        return tb_value_check(TB_VALUE_SECRET, path, tb_str(id), err);
    return tb_fail(err, "%s; write the output of \"openssl rand -hex 16\" to it", err->text);
}

bool tb_conf_complete_job(tb_job_conf_t *job, tb_err_t *err) {
    const char *name_variable = tb_job_name_variable(job->type);
    if (!job->secret_dir[0])
        snprintf(job->secret_dir, sizeof job->secret_dir, TB_SECRETS_ROOT "/%s",
                 tb_job_type_names[job->type]);
    if (!OVERRIDE("TIGHTBEAM_CONTROLLER_ADDR", job->controller, err) ||
        !OVERRIDE(name_variable, job->name, err) ||
        !OVERRIDE("TIGHTBEAM_SECRETS_DIR", job->secret_dir, err) ||
        !OVERRIDE("TIGHTBEAM_JOB_ID", job->job_id, err) ||
        !check_controller(job->controller, err) ||
        !override_address("TIGHTBEAM_JOBS_ADDR", job->controller, err))
        return false;
    if (!tb_is_name(job->name))
        return tb_fail(err, "the Job has no %s; set job.name or %s to one's name",
                       tb_job_subjects[job->type], name_variable);
    if (job->job_id[0])
        return check_id_length(job->job_id, "TIGHTBEAM_JOB_ID", err) &&
               tb_value_check(TB_VALUE_SECRET, "TIGHTBEAM_JOB_ID", tb_str(job->job_id), err);
    if (!job->job_id_file[0])
        return tb_fail(err, "the Job has no id; set job.job_id_file or TIGHTBEAM_JOB_ID");
    return tb_conf_read_job_id(job->job_id_file, job->job_id, err);
}

/* ---- A controller in Kubernetes ---- */

static bool find_namespace(tb_kubernetes_conf_t *kubernetes, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/namespace", kubernetes->account_dir);
    if (!kubernetes->namespace[0] &&
        !tb_file_read_value(path, kubernetes->namespace, sizeof kubernetes->namespace, err))
        return tb_fail(err, "%s; run in a pod that has its token, or set kubernetes.namespace",
                       err->text);
    if (!kubernetes->namespace[0] || !tb_str_is_word(tb_str(kubernetes->namespace), "-"))
        return tb_fail(err,
                       "\"%s\" is no namespace's name; correct kubernetes.namespace or "
                       "TIGHTBEAM_NAMESPACE",
                       kubernetes->namespace);
    return true;
}

/* The pod's address as the host of a URL. */
static tb_host_port_t pod_host(const tb_kubernetes_conf_t *kubernetes) {
    tb_host_port_t pod = {0};
    snprintf(pod.host, sizeof pod.host, strchr(kubernetes->pod_ip, ':') ? "[%s]" : "%s",
             kubernetes->pod_ip);
    return pod;
}

static bool find_jobs_address(tb_kubernetes_conf_t *kubernetes, tb_err_t *err) {
    const char *ip = kubernetes->pod_ip;
    if (ip[0] && inet_pton(strchr(ip, ':') ? AF_INET6 : AF_INET, ip, &(struct in6_addr){0}) != 1)
        return tb_fail(
            err, "\"%s\" is no IP address; correct kubernetes.pod_ip or TIGHTBEAM_POD_IP", ip);
    if (kubernetes->jobs_port == 0)
        return true;
    if (!ip[0])
        return tb_fail(err, "kubernetes.jobs_port needs the pod's address; set TIGHTBEAM_POD_IP "
                            "from the field status.podIP, or set kubernetes.pod_ip");
    snprintf(kubernetes->jobs_address, sizeof kubernetes->jobs_address, "https://%.66s:%" PRIu32,
             pod_host(kubernetes).host, kubernetes->jobs_port);
    memcpy(kubernetes->jobs_ca_pem, tb_jobs_key_pair(ip)->cert, sizeof kubernetes->jobs_ca_pem);
    return true;
}

static bool find_controller(tb_conf_t *conf, tb_err_t *err) {
    tb_kubernetes_conf_t *kubernetes = &conf->kubernetes;
    if (tb_str_starts(
            tb_str(kubernetes->controller[0] ? kubernetes->controller : conf->grpc.listen),
            "unix:"))
        return tb_fail(err, "Jobs in pods cannot reach a unix socket; set grpc.listen and "
                            "kubernetes.controller to HOST:PORT");
    /* The Service does not lead to a pod that drains. But the operator's certificate names it. */
    if (!kubernetes->controller[0] && kubernetes->pod_ip[0] && conf->grpc.security != TB_LISTEN_TLS)
        snprintf(kubernetes->controller, sizeof kubernetes->controller, "http://%s%s",
                 pod_host(kubernetes).host, strrchr(conf->grpc.listen, ':'));
    if (!kubernetes->controller[0] && !kubernetes->jobs_address[0] && tb_conf_has_database(conf))
        return tb_fail(err, "a replica's Jobs must call that replica, and not the Service; set "
                            "kubernetes.jobs_port and TIGHTBEAM_POD_IP");
    if (!kubernetes->controller[0])
        snprintf(kubernetes->controller, sizeof kubernetes->controller,
                 "http%s://tightbeam-controller.%s.svc%s",
                 conf->grpc.security == TB_LISTEN_TLS ? "s" : "", kubernetes->namespace,
                 strrchr(conf->grpc.listen, ':'));
    return check_controller(kubernetes->controller, err);
}

/* The file's content is copied into each Job's spec, where anyone who may read Jobs can see it. So
 * it must not contain a private key. */
bool tb_conf_read_ca(tb_kubernetes_conf_t *kubernetes, tb_err_t *err) {
    if (!kubernetes->ca_file[0])
        return true;
    char pem[sizeof kubernetes->ca_pem] = "";
    if (!tb_file_read_value(kubernetes->ca_file, pem, sizeof pem, err))
        return tb_fail(err, "%s; correct kubernetes.ca_file", err->text);
    if (!strstr(pem, "-----END CERTIFICATE-----") || strstr(pem, "PRIVATE KEY-----"))
        return tb_fail(err, "kubernetes.ca_file: %s must hold PEM certificates, and no key",
                       kubernetes->ca_file);
    memcpy(kubernetes->ca_pem, pem, sizeof pem);
    return true;
}

bool tb_conf_complete_kubernetes(tb_conf_t *conf, tb_err_t *err) {
    tb_kubernetes_conf_t *kubernetes = &conf->kubernetes;
    return OVERRIDE("TIGHTBEAM_NAMESPACE", kubernetes->namespace, err) &&
           OVERRIDE("TIGHTBEAM_CONTROLLER_ADDR", kubernetes->controller, err) &&
           OVERRIDE("TIGHTBEAM_LLM_JOB_IMAGE", kubernetes->llm_job_image, err) &&
           OVERRIDE("TIGHTBEAM_CHANNEL_JOB_IMAGE", kubernetes->channel_job_image, err) &&
           OVERRIDE("TIGHTBEAM_POD_IP", kubernetes->pod_ip, err) &&
           find_namespace(kubernetes, err) && find_jobs_address(kubernetes, err) &&
           find_controller(conf, err) && tb_conf_read_ca(kubernetes, err) &&
           tb_job_pod_read(kubernetes, err);
}
