/* A Job's connection to the controller. These functions log what they find. */
#pragma once

#include "conf/conf.h"
#include "grpc/client.h"

typedef struct {
    tb_client_t *client;
    bool is_child; /* The Job is the master's child, and has a socket to the server. */
} tb_job_uplink_t;

/* Takes over `controller_fd`. If that is -1 it uses the configured address. */
bool tb_job_uplink_open(tb_job_uplink_t *uplink, const tb_job_conf_t *conf, int controller_fd);
void tb_job_uplink_close(tb_job_uplink_t *uplink);
/* True if the controller can never be reached again. */
bool tb_job_uplink_has_gone(const tb_job_uplink_t *uplink);
/* The exit status after PERMISSION_DENIED. */
int tb_job_uplink_denied(const tb_job_uplink_t *uplink, bool was_ever_accepted, tb_str_t detail);
