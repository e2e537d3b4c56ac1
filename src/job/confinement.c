#include "job/confinement.h"

#include "core/address.h"
#include "core/log.h"
#include "process/confinement.h"

static tb_own_files_t own_files;

bool tb_job_confine(const tb_job_conf_t *conf, const char *const *names, int controller_fd) {
    tb_err_t err;
    tb_address_t controller;
    own_files = (tb_own_files_t){
        .dir = conf->secret_dir,
        .names = names,
        .files = {conf->ca_file},
        .needs_unix_sockets = controller_fd < 0 &&
                              tb_address_parse(conf->controller, &controller, &err) &&
                              controller.is_unix,
    };
    const bool ok = tb_confinement_enter(&own_files, &err);
    if (!ok)
        tb_log(TB_ERROR, "%s", err.text);
    return ok;
}

bool tb_job_is_outdated(void) {
    return tb_confinement_is_outdated(&own_files);
}
