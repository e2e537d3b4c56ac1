#include "process/renewal.h"

#include "conf/env.h"
#include "conf/renew_tokens.h"
#include "conf/tls_key_pair.h"
#include "core/loop.h"
#include "process/shm.h"
#include "process/supervisor.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>

#define PERIOD TB_SECOND
#define RESTLESS_LOOKS_MAX 10 /* So that a file that never rests does not hold up the others. */

static struct {
    const tb_conf_t *const *running;
    tb_renewed_t *renewed;
    tb_timer_t *timer;
    tb_hash_t seen, read; /* The files' stamps at the last look, and when they were last read. */
    unsigned restless_looks;
    int key_pairs_fd; /* The supervisor owns it. */
} state;

/* ---- Key pairs ---- */

static bool publish(const tb_buf_t *pairs, tb_err_t *err) {
    const int fd = tb_shm_publish("identity", tb_buf_str(pairs), err);
    if (fd < 0)
        return false;
    state.key_pairs_fd = fd;
    tb_supervisor_set_key_pair(fd);
    return true;
}

bool tb_renewal_share_key_pairs(const tb_conf_t *conf, tb_err_t *err) {
    if (!tb_conf_has_tls(conf))
        return true;
    const char *setting;
    tb_buf_t pairs = {0};
    const bool ok = tb_tls_key_pairs_read(conf, &pairs, &setting, err) && publish(&pairs, err);
    tb_buf_wipe(&pairs);
    return ok;
}

static bool renew_key_pairs(const tb_conf_t *conf, bool *has_changed, tb_err_t *err) {
    if (!tb_conf_has_tls(conf))
        return true;
    tb_str_t previous;
    if (!tb_shm_map(fcntl(state.key_pairs_fd, F_DUPFD_CLOEXEC, 0), &previous, err))
        return false;
    tb_buf_t pairs = {0};
    tb_tls_key_pairs_renew(conf, previous, &pairs);
    *has_changed = !tb_str_eq(previous, tb_buf_str(&pairs));
    const bool ok = !*has_changed || publish(&pairs, err);
    tb_buf_wipe(&pairs);
    tb_shm_unmap(previous);
    return ok;
}

/* ---- Looking ---- */

static void add_stamp(tb_buf_t *stamps, const char *path) {
    struct stat status = {0}; /* As it stays for a missing file. */
    if (!path[0])
        return;
    stat(path, &status);
    tb_buf_add(stamps, TB_BYTES_OF(status.st_ino));
    tb_buf_add(stamps, TB_BYTES_OF(status.st_size));
    tb_buf_add(stamps, TB_BYTES_OF(status.st_ctim));
}

/* False if the configuration names no such file. */
static bool stamp_files(const tb_conf_t *conf, tb_hash_t *stamp) {
    const char *const paths[] = {
        conf->grpc.token_file,    conf->grpc.tls_cert,      conf->grpc.tls_key,
        conf->grpc.tls_client_ca, conf->http.tls_cert,      conf->http.tls_key,
        conf->console.token_file, conf->kubernetes.ca_file,
    };
    tb_buf_t stamps = {0};
    for (size_t i = 0; i < TB_COUNT(paths); i++)
        add_stamp(&stamps, paths[i]);
    for (size_t i = 0; i < conf->client_count; i++)
        add_stamp(&stamps, tb_conf_clients(conf)[i].token_file);
    const bool has_files = stamps.len > 0;
    if (has_files)
        *stamp = tb_sha256(tb_buf_str(&stamps));
    tb_buf_free(&stamps);
    return has_files;
}

static tb_str_t bytes_of(const tb_conf_t *conf) {
    return (tb_str_t){(const char *)conf, tb_conf_size(conf)};
}

/* A bad file is no failure: it gets a warning, and what it had before stays in use. */
static bool renew(const tb_conf_t *running, tb_err_t *err) {
    bool has_new_pairs = false;
    if (!renew_key_pairs(running, &has_new_pairs, err))
        return false;
    tb_conf_t *conf = tb_conf_renew_tokens(running);
    if (conf->launcher == TB_LAUNCHER_KUBERNETES && !tb_conf_read_ca(&conf->kubernetes, err))
        tb_log(TB_WARN, "%s (the previous CA is still in use)", err->text);
    if (has_new_pairs || !tb_str_eq(bytes_of(conf), bytes_of(running)))
        return state.renewed(conf, err);
    free(conf);
    return true;
}

static void look(void *unused) {
    (void)unused;
    const tb_hash_t before = state.seen;
    if (!stamp_files(*state.running, &state.seen))
        return;
    tb_timer_set(state.timer, PERIOD);
    if (strcmp(state.seen.hex, state.read.hex) == 0 ||
        (strcmp(state.seen.hex, before.hex) != 0 && ++state.restless_looks < RESTLESS_LOOKS_MAX))
        return;
    state.restless_looks = 0;
    state.read = state.seen;
    tb_err_t err;
    if (!renew(*state.running, &err))
        tb_log(TB_ERROR, "cannot use renewed certificates or tokens: %s; reload to try again",
               err.text);
}

void tb_renewal_watch(const tb_conf_t *const *running, tb_renewed_t *renewed) {
    state.running = running;
    state.renewed = renewed;
    if (!state.timer)
        state.timer = tb_timer_new(look, NULL);
    /* A file may have changed just after the load, so all are read once more. */
    state.seen = state.read = (tb_hash_t){0};
    state.restless_looks = 0;
    look(NULL);
}
