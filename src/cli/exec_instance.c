#include "cli/exec_instance.h"

#include "cli/exec_token.h"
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

/* For an isolated command, if the instance has no port that any user may listen on. */
#define SANDBOX_PORT 9099
#define UNPRIVILEGED_PORT_MIN 1024

static size_t count_items(const config_setting_t *list, size_t max) {
    const size_t listed = list ? (size_t)config_setting_length(list) : 0;
    return listed < max ? listed : max;
}

static bool read_items(const tb_conf_file_t *file, const tb_directive_t *table,
                       const config_setting_t *list, void *items, size_t count, size_t item_size,
                       tb_err_t *err) {
    for (unsigned i = 0; i < count; i++)
        if (!tb_directives_read(file, table, config_setting_get_elem(list, i),
                                (char *)items + i * item_size, err))
            return false;
    qsort(items, count, item_size, tb_compare_names);
    return true;
}

/* tb_conf_load would also read the instance's private files, such as its TLS key. */
static bool read_settings(tb_pool_t *pool, const tb_conf_file_t *file, tb_exec_instance_t *instance,
                          tb_err_t *err) {
    const config_setting_t *root = config_root_setting(&file->parsed);
    const config_setting_t *model_list = tb_directive_find(root, "models");
    const config_setting_t *channel_list = tb_directive_find(root, "channels");
    const config_setting_t *client_list = tb_directive_find(root, "clients");
    const size_t model_count = count_items(model_list, TB_MODELS_MAX);
    const size_t channel_count = count_items(channel_list, TB_CHANNELS_MAX);
    const size_t client_count = count_items(client_list, TB_CLIENTS_MAX);
    tb_conf_t *conf = tb_pool_alloc(pool, sizeof *conf + model_count * sizeof(tb_model_t));
    tb_channel_t *channels = TB_NEW(pool, tb_channel_t, channel_count + 1);
    tb_client_conf_t *clients = TB_NEW(pool, tb_client_conf_t, client_count + 1);
    conf->model_count = model_count;
    *instance = (tb_exec_instance_t){.conf = conf,
                                     .channels = channels,
                                     .channel_count = channel_count,
                                     .clients = clients,
                                     .client_count = client_count,
                                     .has_clients = client_list != NULL};
    return tb_directives_read(file, tb_main_directives, root, conf, err) &&
           read_items(file, tb_model_directives, model_list, conf->models, model_count,
                      sizeof(tb_model_t), err) &&
           read_items(file, tb_channel_directives, channel_list, channels, channel_count,
                      sizeof *channels, err) &&
           read_items(file, tb_client_directives, client_list, clients, client_count,
                      sizeof *clients, err);
}

static bool read_conf(tb_pool_t *pool, const tb_exec_request_t *request,
                      tb_exec_instance_t *instance, tb_err_t *err) {
    tb_conf_file_t file;
    const bool ok = tb_conf_file_open(&file, request->conf_path, err) &&
                    read_settings(pool, &file, instance, err);
    tb_conf_file_close(&file);
    instance->client = &tb_unlimited_client;
    for (size_t i = 0; ok && request->client && i < instance->client_count; i++)
        if (strcmp(instance->clients[i].name, request->client) == 0)
            instance->client = &instance->clients[i];
    return ok;
}

static bool is_wildcard(const char *host) {
    struct in6_addr address;
    return strcmp(host, "0.0.0.0") == 0 ||
           (inet_pton(AF_INET6, host, &address) == 1 && IN6_IS_ADDR_UNSPECIFIED(&address));
}

static const char *make_origin(tb_pool_t *pool, bool has_tls, const char *host, long port) {
    const bool is_ipv6 = strchr(host, ':');
    return tb_pool_printf(pool, "http%s://%s%s%s:%ld", has_tls ? "s" : "", is_ipv6 ? "[" : "", host,
                          is_ipv6 ? "]" : "", port)
        .ptr;
}

/* Also sets `*where`, the instance's address for messages. */
static bool find_api(tb_pool_t *pool, const tb_exec_request_t *request,
                     tb_exec_instance_t *instance, const char **where, tb_err_t *err) {
    const tb_conf_t *conf = instance->conf;
    tb_address_t listen;
    if (!tb_address_parse(conf->http.listen, &listen, err))
        return tb_fail(err,
                       "%s: the HTTP API is off; add http = { listen = \"127.0.0.1:8080\"; }; and "
                       "restart",
                       request->conf_path);
    if (listen.is_unix && !request->is_isolated)
        return tb_fail(err,
                       "%s: http.listen is a unix socket, which a base URL cannot name; use "
                       "--isolate, or set it to HOST:PORT and restart",
                       request->conf_path);
    const tb_host_port_t place =
        listen.is_unix ? (tb_host_port_t){"127.0.0.1", "0"} : tb_address_split(&listen);
    const long port = strtol(place.port, NULL, 10);
    /* Either wildcard listens on IPv4 too. */
    const char *host =
        is_wildcard(place.host) ? "127.0.0.1" : tb_pool_copy(pool, tb_str(place.host)).ptr;
    const char *certified = host;
    const bool has_tls = conf->http.tls_cert[0];
    if (has_tls && !tb_exec_certified_host(pool, conf->http.tls_cert, &certified, err))
        return false;
    if (request->is_isolated) {
        instance->host = "127.0.0.1";
        instance->origin = make_origin(pool, false, instance->host,
                                       port < UNPRIVILEGED_PORT_MIN ? SANDBOX_PORT : port);
        *where = listen.is_unix ? conf->http.listen : make_origin(pool, has_tls, host, port);
    } else {
        instance->host = certified;
        *where = instance->origin = make_origin(pool, has_tls, certified, port);
    }
    instance->api.cert_file = has_tls ? conf->http.tls_cert : NULL;
    instance->api.certified_host = has_tls ? certified : NULL;
    return tb_address_parse(*where, &instance->api.address, err);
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
                          const char *where, tb_err_t *err) {
    tb_err_t failure = {0};
    tb_dial_start(&instance->api.address, on_dialled, &failure);
    tb_loop_run();
    if (failure.text[0])
        return tb_fail(err,
                       "no instance is running at %s: %s; start one with \"tightbeam -c %s\", or "
                       "restart it if http.listen is new",
                       where, failure.text, conf_path);
    /* Last, because trying the lock could keep a master that is just starting from getting it. */
    return is_locked(instance->conf->pid_file) ||
           tb_fail(err,
                   "no instance is running with the pid file %s, so another program listens at "
                   "%s; stop that program or change http.listen, and start \"tightbeam -c %s\"",
                   instance->conf->pid_file, where, conf_path);
}

bool tb_exec_instance_find(tb_pool_t *pool, const tb_exec_request_t *request,
                           tb_exec_instance_t *instance, tb_err_t *err) {
    const char *where;
    return read_conf(pool, request, instance, err) &&
           find_api(pool, request, instance, &where, err) &&
           check_running(request->conf_path, instance, where, err) &&
           tb_exec_token_get(pool, request, instance, err);
}
