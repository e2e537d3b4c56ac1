/* A Job's connection to the controller. These functions log what they find. */
#pragma once

#include "conf/conf.h"
#include "grpc/client.h"

typedef struct {
    tb_client_t *client;
    bool is_child; /* The Job is the master's child, and has a socket to the server. */
} tb_controller_link_t;

/* Takes over `controller_fd`. If that is -1 it uses the configured address. */
bool tb_controller_link_open(tb_controller_link_t *controller, const tb_job_conf_t *conf,
                             int controller_fd);
void tb_controller_link_close(tb_controller_link_t *controller);
/* True if the controller can never be reached again. */
bool tb_controller_link_has_gone(const tb_controller_link_t *controller);
/* The exit status after PERMISSION_DENIED. */
int tb_controller_link_denied(const tb_controller_link_t *controller, bool was_ever_accepted,
                              tb_str_t detail);
