#include "cli/exec_instance.h"

#include "cli/exec_trust.h"
#include "conf/table.h"
#include "core/file.h"
#include "core/loop.h"
#include "net/dial.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/file.h>

/* The SDKs refuse to start without a key. */
#define ANY_TOKEN "tightbeam"

/* tb_conf_load would also read the instance's private files, such as its TLS key. */
static tb_conf_t *read_settings(tb_pool_t *pool, const tb_conf_file_t *file, tb_err_t *err) {
    const config_setting_t *root = config_root_setting(&file->parsed);
    const config_setting_t *models = tb_directive_find(root, "models");
    const unsigned listed = models ? (unsigned)config_setting_length(models) : 0;
    const unsigned count = listed < TB_MODELS_MAX ? listed : TB_MODELS_MAX;
    tb_conf_t *conf = tb_pool_alloc(pool, sizeof *conf + count * sizeof(tb_model_t));
    if (!tb_directives_read(file, tb_main_directives, root, conf, err))
        return NULL;
    for (unsigned i = 0; i < count; i++)
        if (!tb_directives_read(file, tb_model_directives, config_setting_get_elem(models, i),
                                &conf->models[conf->model_count++], err))
            return NULL;
    qsort(conf->models, conf->model_count, sizeof conf->models[0], tb_compare_names);
    return conf;
}

static tb_conf_t *read_conf(tb_pool_t *pool, const char *path, tb_err_t *err) {
    tb_conf_file_t file;
    tb_conf_t *conf = tb_conf_file_open(&file, path, err) ? read_settings(pool, &file, err) : NULL;
    tb_conf_file_close(&file);
    return conf;
}

static bool is_wildcard(const char *host) {
    struct in6_addr address;
    return strcmp(host, "0.0.0.0") == 0 ||
           (inet_pton(AF_INET6, host, &address) == 1 && IN6_IS_ADDR_UNSPECIFIED(&address));
}

static bool find_origin(tb_pool_t *pool, const char *conf_path, tb_exec_instance_t *instance,
                        tb_err_t *err) {
    const tb_conf_t *conf = instance->conf;
    tb_address_t listen;
    if (!tb_address_parse(conf->http.listen, &listen, err))
        return tb_fail(err,
                       "%s: the HTTP API is off; add http = { listen = \"127.0.0.1:8080\"; }; and "
                       "restart",
                       conf_path);
    if (listen.is_unix)
        return tb_fail(err,
                       "%s: http.listen is a unix socket, which a base URL cannot name; set it to "
                       "HOST:PORT and restart",
                       conf_path);
    const tb_host_port_t place = tb_address_split(&listen);
    const bool is_anywhere = is_wildcard(place.host), has_tls = conf->http.tls_cert[0];
    /* Either wildcard listens on IPv4 too. */
    const char *host = is_anywhere ? "127.0.0.1" : tb_pool_copy(pool, tb_str(place.host)).ptr;
    if (has_tls && !tb_exec_certified_host(pool, conf->http.tls_cert, &host, err))
        return false;
    const bool is_ipv6 = strchr(host, ':');
    instance->host = host;
    instance->origin = tb_pool_printf(pool, "http%s://%s%s%s:%s", has_tls ? "s" : "",
                                      is_ipv6 ? "[" : "", host, is_ipv6 ? "]" : "", place.port)
                           .ptr;
    return true;
}

static void on_dialled(void *ctx, int fd, const char *cause) {
    tb_err_t *failure = ctx;
    if (fd < 0)
        tb_err_set(failure, "%s", cause);
    tb_close(fd);
    tb_loop_stop();
}

/* A file that this user may not open tells nothing, and counts as locked. */
static bool is_locked(const char *pid_file) {
    const int fd = open(pid_file, O_RDONLY | O_CLOEXEC);
    const bool locked = fd < 0 ? errno == EACCES : flock(fd, LOCK_SH | LOCK_NB) != 0;
    tb_close(fd);
    return locked;
}

static bool check_running(const char *conf_path, const tb_exec_instance_t *instance,
                          tb_err_t *err) {
    tb_address_t address;
    if (!tb_address_parse(instance->origin, &address, err))
        return false;
    tb_err_t failure = {0};
    tb_dial_start(&address, on_dialled, &failure);
    tb_loop_run();
    if (failure.text[0])
        return tb_fail(err,
                       "no instance is running at %s: %s; start one with \"tightbeam -c %s\", or "
                       "restart it if http.listen is new",
                       instance->origin, failure.text, conf_path);
    /* Last, because trying the lock could keep a master that is just starting from getting it. */
    return is_locked(instance->conf->pid_file) ||
           tb_fail(err,
                   "no instance is running with the pid file %s, so another program listens at "
                   "%s; stop that program or change http.listen, and start \"tightbeam -c %s\"",
                   instance->conf->pid_file, instance->origin, conf_path);
}

static bool read_token(tb_pool_t *pool, tb_exec_instance_t *instance, tb_err_t *err) {
    const char *path = instance->conf->grpc.token_file;
    char *token = tb_pool_alloc(pool, TB_TOKEN_SIZE);
    instance->token = *path ? token : ANY_TOKEN;
    return !*path || tb_file_read_value(path, token, TB_TOKEN_SIZE, err) ||
           tb_fail(err, "grpc.token_file: %s; let the agent's user read it", err->text);
}

bool tb_exec_instance_find(tb_pool_t *pool, const char *conf_path, tb_exec_instance_t *instance,
                           tb_err_t *err) {
    instance->conf = read_conf(pool, conf_path, err);
    return instance->conf && find_origin(pool, conf_path, instance, err) &&
           check_running(conf_path, instance, err) && read_token(pool, instance, err);
}
