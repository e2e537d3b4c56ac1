#include "k8s/watch.h"

#include "core/loop.h"
#include "k8s/api.h"
#include "k8s/mirror.h"
#include "k8s/resource.h"

#include <stdlib.h>

/* Applying a folder of resources makes one catalog, not one for each. */
#define GATHER_FOR 20

static void on_changed(void);

static const struct {
    tb_mirror_kind_t mirror;
    const char *name;
    size_t launch_at, most;
} kinds[] = {
    [TB_JOB_LLM] = {{"tightbeam.dev/v1", "tightbeammodels", NULL, sizeof(tb_model_t),
                     tb_resource_model, on_changed},
                    "TightbeamModel",
                    offsetof(tb_model_t, launch),
                    TB_MODELS_MAX},
    [TB_JOB_CHANNEL] = {{"tightbeam.dev/v1", "tightbeamchannels", NULL, sizeof(tb_channel_t),
                         tb_resource_channel, on_changed},
                        "TightbeamChannel",
                        offsetof(tb_channel_t, launch),
                        TB_CHANNELS_MAX},
};

static struct {
    const tb_conf_t *conf;
    tb_mirror_t *mirrors[TB_COUNT(kinds)];
    tb_timer_t *timer;
    bool is_gathering;
    tb_buf_t flawed; /* The revisions whose flaws have been logged. */
} state;

typedef struct {
    tb_buf_t entries, flawed;
    size_t entry_size;
} catalog_t;

static void add_entry(void *ctx, const void *digest) {
    catalog_t *catalog = ctx;
    tb_buf_add(&catalog->entries, (tb_str_t){digest, catalog->entry_size});
}

static void complete(catalog_t *catalog, tb_job_type_t type, char *entry) {
    tb_launch_t *launch = (tb_launch_t *)(entry + kinds[type].launch_at);
    tb_resource_complete(launch, type, &state.conf->kubernetes);
    if (tb_launch_is_usable(launch))
        return;
    tb_buf_printf(&catalog->flawed, "%s ", launch->revision);
    if (!tb_str_has(tb_buf_str(&state.flawed), launch->revision))
        tb_log(TB_ERROR, "%s \"%s\" cannot be used: %s", kinds[type].name, entry, launch->flaw);
}

/* Returns how many it added. */
static size_t add_kind(catalog_t *catalog, tb_job_type_t type) {
    const size_t start = catalog->entries.len, size = kinds[type].mirror.digest_size;
    catalog->entry_size = size;
    tb_mirror_visit(state.mirrors[type], add_entry, catalog);
    size_t count = (catalog->entries.len - start) / size;
    if (count > 1)
        qsort(catalog->entries.data + start, count, size, tb_compare_names);
    if (count > kinds[type].most) {
        tb_log(TB_ERROR, "of %zu %s, only the first %zu by name are used; delete some", count,
               kinds[type].mirror.plural, kinds[type].most);
        count = kinds[type].most;
        catalog->entries.len = start + count * size;
    }
    for (size_t i = 0; i < count; i++)
        complete(catalog, type, catalog->entries.data + start + i * size);
    return count;
}

static void publish(void *unused) {
    (void)unused;
    state.is_gathering = false;
    for (size_t i = 0; i < TB_COUNT(kinds); i++)
        if (!tb_mirror_listed_at(state.mirrors[i]))
            return;
    catalog_t catalog = {0};
    const size_t model_count = add_kind(&catalog, TB_JOB_LLM);
    add_kind(&catalog, TB_JOB_CHANNEL);
    /* The master ignores one that it has. */
    tb_worker_tell_master(
        &(tb_ipc_msg_t){TB_IPC_CATALOG, .id = model_count, .body = tb_buf_str(&catalog.entries)});
    tb_buf_free(&catalog.entries);
    tb_buf_free(&state.flawed);
    state.flawed = catalog.flawed;
}

static void on_changed(void) {
    if (!state.is_gathering)
        tb_timer_set(state.timer, GATHER_FOR);
    state.is_gathering = true;
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    if (!tb_api_open(&conf->kubernetes, err))
        return false;
    state.conf = conf;
    state.timer = tb_timer_new(publish, NULL);
    for (size_t i = 0; i < TB_COUNT(kinds); i++)
        state.mirrors[i] = tb_mirror_open(&kinds[i].mirror);
    return true;
}

/* A reload may bring a new CA, which running Jobs lack. */
static void reload(const tb_conf_t *conf) {
    if (!tb_str_is(tb_str(conf->kubernetes.ca_pem), state.conf->kubernetes.ca_pem))
        on_changed();
    state.conf = conf;
}

const tb_worker_t tb_watch_worker = {.name = "watch", .start = start, .reload = reload};
