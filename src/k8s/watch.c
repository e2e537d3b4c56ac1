#include "k8s/watch.h"

#include "core/loop.h"
#include "k8s/api.h"
#include "k8s/clients.h"
#include "k8s/conditions.h"
#include "k8s/informer.h"
#include "k8s/issuer.h"
#include "k8s/resource.h"
#include "k8s/standing_warnings.h"

#include <stdlib.h>
#include <unistd.h>

/* Changes are collected for this long, so that applying many resources at once publishes a
 * single catalog. */
#define DEBOUNCE_TIME 20

static void on_changed(void);

static const struct {
    tb_informer_kind_t informer;
    size_t entry_size; /* Of the catalog's entry, with which the informer's summary starts. */
    size_t launch_offset, shown_offset, count_max;
} kinds[] = {
    [TB_JOB_LLM] = {{"tightbeam.dev/v1", "tightbeammodels", NULL, sizeof(tb_model_resource_t),
                     tb_resource_model, .changed = on_changed},
                    sizeof(tb_model_t),
                    offsetof(tb_model_t, launch),
                    offsetof(tb_model_resource_t, shown),
                    TB_MODELS_MAX},
    [TB_JOB_CHANNEL] = {{"tightbeam.dev/v1", "tightbeamchannels", NULL,
                         sizeof(tb_channel_resource_t), tb_resource_channel, .changed = on_changed},
                        sizeof(tb_channel_t),
                        offsetof(tb_channel_t, launch),
                        offsetof(tb_channel_resource_t, shown),
                        TB_CHANNELS_MAX},
};

static struct {
    const tb_conf_t *conf;
    tb_informer_t *informers[TB_COUNT(kinds)];
    tb_ipc_t *server;
    tb_timer_t *timer;
    bool is_publish_scheduled;
    tb_buf_t invalid_revisions; /* The revisions whose errors have already been logged. */
    tb_standing_warnings_t channel_warnings;
} state;

typedef struct {
    tb_buf_t entries, invalid_revisions;
    size_t entry_size;
} catalog_t;

static void add_entry(void *ctx, const void *summary) {
    catalog_t *catalog = ctx;
    tb_buf_add(&catalog->entries, (tb_str_t){summary, catalog->entry_size});
}

static tb_shown_status_t *shown_status(tb_job_type_t type, const char *name) {
    char *summary = tb_informer_find(state.informers[type], name);
    return (tb_shown_status_t *)(summary + kinds[type].shown_offset);
}

static void set_status(tb_job_type_t type, const char *name, const tb_condition_t *condition) {
    tb_status_set(kinds[type].informer.plural, name, shown_status(type, name), condition);
}

static bool lacks_client(const tb_conf_t *conf, const tb_channel_t *channel) {
    return !conf->awaits_clients && !tb_conf_client(conf, tb_str(tb_channel_client(channel)));
}

/* An entry starts with its name. */
static void update_status(tb_job_type_t type, const char *entry, const tb_launch_t *launch) {
    tb_condition_t condition = {.status = "False"};
    if (!tb_launch_is_usable(launch)) {
        condition.reason = "Invalid";
        tb_err_set(&condition.message, "%s", launch->error);
    } else if (type == TB_JOB_CHANNEL && lacks_client(state.conf, (const tb_channel_t *)entry)) {
        condition.reason = "ClientMissing";
        tb_err_set(&condition.message,
                   "its messages wait for client \"%s\"; add that client, or change spec.client",
                   tb_channel_client((const tb_channel_t *)entry));
    } else if (!tb_condition_of_job(type, entry, launch, shown_status(type, entry), &condition)) {
        return;
    }
    set_status(type, entry, &condition);
}

static void finish_entry(catalog_t *catalog, tb_job_type_t type, char *entry) {
    tb_launch_t *launch = (tb_launch_t *)(entry + kinds[type].launch_offset);
    tb_resource_apply_settings(launch, type, &state.conf->kubernetes, state.conf->log_format);
    update_status(type, entry, launch);
    if (tb_launch_is_usable(launch))
        return;
    tb_buf_printf(&catalog->invalid_revisions, "%s ", launch->revision);
    if (!tb_str_has(tb_buf_str(&state.invalid_revisions), launch->revision))
        tb_log(TB_ERROR, "%s \"%s\" cannot be used: %s", tb_job_resource_kinds[type], entry,
               launch->error);
}

/* Returns the number of entries added. */
static size_t add_kind(catalog_t *catalog, tb_job_type_t type) {
    const size_t start = catalog->entries.len, size = kinds[type].entry_size;
    catalog->entry_size = size;
    tb_informer_visit(state.informers[type], add_entry, catalog);
    size_t count = (catalog->entries.len - start) / size;
    if (count > 1)
        qsort(catalog->entries.data + start, count, size, tb_compare_names);
    if (count > kinds[type].count_max) {
        tb_log(TB_ERROR, "of %zu %s, only the first %zu by name are used; delete some", count,
               kinds[type].informer.plural, kinds[type].count_max);
        for (; count > kinds[type].count_max; count--)
            set_status(type, catalog->entries.data + start + (count - 1) * size,
                       &tb_condition_too_many);
        catalog->entries.len = start + count * size;
    }
    for (size_t i = 0; i < count; i++)
        finish_entry(catalog, type, catalog->entries.data + start + i * size);
    return count;
}

static void publish(void *unused) {
    (void)unused;
    state.is_publish_scheduled = false;
    /* The clients go first, since the catalog makes the controller ready. If they cannot be listed,
     * it still becomes ready, so that callers reach it and are told why they are refused. */
    if (state.conf->kubernetes.clients && !tb_clients_publish(state.conf))
        return;
    for (size_t i = 0; i < TB_COUNT(kinds); i++)
        if (!tb_informer_listed_at(state.informers[i]))
            return;
    catalog_t catalog = {0};
    const size_t model_count = add_kind(&catalog, TB_JOB_LLM);
    add_kind(&catalog, TB_JOB_CHANNEL);
    /* The master ignores a catalog that is the same as its current catalog. */
    tb_worker_send_to_master(
        &(tb_ipc_msg_t){TB_IPC_CATALOG, .id = model_count, .body = tb_buf_str(&catalog.entries)});
    tb_buf_free(&catalog.entries);
    tb_buf_free(&state.invalid_revisions);
    state.invalid_revisions = catalog.invalid_revisions;
}

static void on_changed(void) {
    if (!state.is_publish_scheduled)
        tb_timer_set(state.timer, DEBOUNCE_TIME);
    state.is_publish_scheduled = true;
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    if (!tb_api_open(&conf->kubernetes, err))
        return false;
    state.conf = conf;
    state.timer = tb_timer_new(publish, NULL);
    for (size_t i = 0; i < TB_COUNT(kinds); i++)
        state.informers[i] = tb_informer_open(&kinds[i].informer);
    if (conf->kubernetes.status)
        tb_status_open(conf, on_changed);
    if (conf->kubernetes.clients)
        tb_clients_open(conf, on_changed);
    return true;
}

static void warn_of_channels_without_client(const tb_conf_t *conf) {
    for (size_t i = 0; i < conf->channel_count; i++) {
        const tb_channel_t *channel = &tb_conf_channels(conf)[i];
        if (tb_launch_is_usable(&channel->launch) && lacks_client(conf, channel))
            tb_standing_warn(&state.channel_warnings,
                             "the messages of TightbeamChannel \"%s\" wait for client \"%s\"; add "
                             "that client, or change spec.client",
                             channel->name, tb_channel_client(channel));
    }
    tb_standing_warnings_end_round(&state.channel_warnings);
}

/* A reload may change the CA, the Jobs' pod or the log's format. All are part of each revision, so
 * publishing again replaces the Jobs that have the old one. A new shared token may be one that a
 * client has too. A channel's status depends on the clients. */
static void reload(const tb_conf_t *conf) {
    if (conf->kubernetes.status ||
        !tb_str_is(tb_str(conf->kubernetes.ca_pem), state.conf->kubernetes.ca_pem) ||
        !tb_str_is(tb_str(conf->kubernetes.job_pod), state.conf->kubernetes.job_pod) ||
        conf->log_format != state.conf->log_format ||
        !tb_str_eq(TB_BYTES_OF(conf->grpc.token_hash), TB_BYTES_OF(state.conf->grpc.token_hash)))
        on_changed();
    state.conf = conf;
    warn_of_channels_without_client(conf);
}

static void on_fetch_keys(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    tb_issuer_fetch_soon();
}

static void on_job_health(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!tb_conditions_take_reports(msg->body))
        tb_die("the server sent a malformed report on its Jobs");
    on_changed();
}

static void link_server(tb_worker_id_t peer, int fd) {
    (void)peer;
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_JOB_HEALTH] = {on_job_health, .max_len = (TB_MODELS_MAX + TB_CHANNELS_MAX) *
                                                         sizeof(tb_health_report_t)},
    };
    if (state.conf->kubernetes.status)
        tb_worker_link(&state.server, fd, routes);
    else
        close(fd);
}

const tb_worker_t tb_watch_worker = {
    .name = "watch",
    .start = start,
    .reload = reload,
    .link = link_server,
    .routes = {[TB_IPC_FETCH_KEYS] = {on_fetch_keys}},
};
