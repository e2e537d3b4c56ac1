#include "job/controller_link.h"

#include "conf/pem.h"
#include "core/file.h"
#include "core/text_file.h"

#include <stdlib.h>

static tb_client_t *connect_to_controller(const tb_job_conf_t *conf, tb_err_t *err) {
    const bool has_own_port = tb_str(getenv("TIGHTBEAM_JOBS_ADDR")).len > 0;
    const char *ca_pem = getenv(has_own_port ? "TIGHTBEAM_JOBS_CA" : "TIGHTBEAM_CONTROLLER_CA");
    if (ca_pem && !ca_pem[0])
        ca_pem = NULL;
    tb_buf_t file = {0};
    tb_client_t *client = NULL;
    if (ca_pem || !conf->ca_file[0]) {
        client = tb_client_open(conf->controller, false, ca_pem, err);
    } else if (tb_text_file_read(conf->ca_file, TB_PEM_MAX, &file, err)) {
        client = tb_client_open(conf->controller, true, file.data, err);
    } else {
        tb_err_set(err, "%s; correct job.ca_file", err->text);
    }
    tb_buf_free(&file);
    return client;
}

bool tb_controller_link_open(tb_controller_link_t *controller, const tb_job_conf_t *conf,
                             int controller_fd) {
    tb_err_t err;
    controller->is_child = controller_fd >= 0;
    controller->client =
        controller_fd < 0 ? connect_to_controller(conf, &err) : tb_client_adopt(controller_fd);
    if (!controller->client)
        tb_log(TB_ERROR, "%s", err.text);
    return controller->client != NULL;
}

void tb_controller_link_close(tb_controller_link_t *controller) {
    tb_client_close(controller->client);
}

bool tb_controller_link_has_gone(const tb_controller_link_t *controller) {
    const bool has_gone = tb_client_has_lost_socket(controller->client);
    if (has_gone)
        tb_log(TB_INFO, "exiting: the controller has gone");
    return has_gone;
}

/* If the controller launched this Job or has accepted it before, the refusal means that the Job is
 * being retired. Otherwise the Job's name or id is wrong. */
int tb_controller_link_denied(const tb_controller_link_t *controller, bool was_ever_accepted,
                              tb_str_t detail) {
    if (was_ever_accepted || controller->is_child) {
        tb_log(TB_INFO, "exiting: the controller has refused this Job further turns");
        return 0;
    }
    tb_log(TB_ERROR, "the controller refused this Job: %.*s; check job.name and the Job's id",
           TB_FMT(detail));
    return 1;
}
