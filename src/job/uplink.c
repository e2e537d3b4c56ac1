#include "job/uplink.h"

#include "conf/pem.h"
#include "core/file.h"
#include "core/saved.h"

#include <stdlib.h>

static tb_client_t *connect_to_controller(const tb_job_conf_t *conf, tb_err_t *err) {
    const char *ca_pem = getenv("TIGHTBEAM_CONTROLLER_CA");
    if (ca_pem && !ca_pem[0])
        ca_pem = NULL;
    tb_buf_t file = {0};
    tb_client_t *client = NULL;
    if (ca_pem || !conf->ca_file[0]) {
        client = tb_client_open(conf->controller, false, ca_pem, err);
    } else if (tb_saved_read_text(conf->ca_file, TB_PEM_MAX, &file, err)) {
        client = tb_client_open(conf->controller, true, file.data, err);
    } else {
        tb_err_set(err, "%s; correct job.ca_file", err->text);
    }
    tb_buf_free(&file);
    return client;
}

bool tb_job_uplink_open(tb_job_uplink_t *uplink, const tb_job_conf_t *conf, int controller_fd) {
    tb_err_t err;
    uplink->is_child = controller_fd >= 0;
    uplink->client =
        controller_fd < 0 ? connect_to_controller(conf, &err) : tb_client_adopt(controller_fd);
    if (!uplink->client)
        tb_log(TB_ERROR, "%s", err.text);
    return uplink->client != NULL;
}

void tb_job_uplink_close(tb_job_uplink_t *uplink) {
    tb_client_close(uplink->client);
}

bool tb_job_uplink_has_gone(const tb_job_uplink_t *uplink) {
    const bool has_gone = tb_client_has_lost_socket(uplink->client);
    if (has_gone)
        tb_log(TB_INFO, "exiting: the controller has gone");
    return has_gone;
}

/* If the controller launched this Job or has accepted it before, the refusal means that the Job is
 * being retired. Otherwise the Job's name or id is wrong. */
int tb_job_uplink_denied(const tb_job_uplink_t *uplink, bool was_ever_accepted, tb_str_t detail) {
    if (was_ever_accepted || uplink->is_child) {
        tb_log(TB_INFO, "exiting: the controller has refused this Job further turns");
        return 0;
    }
    tb_log(TB_ERROR, "the controller refused this Job: %.*s; check job.name and the Job's id",
           TB_FMT(detail));
    return 1;
}
