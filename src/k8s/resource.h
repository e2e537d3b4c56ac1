/* Reads Tightbeam's resources. An invalid resource still yields an entry with its name, which
 * records why it cannot be used. */
#pragma once

#include "k8s/status.h"

typedef struct {
    tb_model_t model;
    tb_shown_status_t shown;
} tb_model_resource_t;

typedef struct {
    tb_channel_t channel;
    tb_shown_status_t shown;
} tb_channel_resource_t;

typedef struct {
    char name[TB_NAME_SIZE];
    tb_err_t error; /* Empty if the resource is valid. */
    tb_client_conf_t client;
    tb_shown_status_t shown;
} tb_client_resource_t;

/* Informers' `summarize` functions. `summary` is one of the three structs above, zeroed. */
void tb_resource_model(const tb_json_t *object, void *summary);
void tb_resource_channel(const tb_json_t *object, void *summary);
void tb_resource_client(const tb_json_t *object, void *summary);
/* Sets the default image, and mixes the controller's settings that affect a Job into the
 * revision. */
void tb_resource_apply_settings(tb_launch_t *launch, tb_job_type_t type,
                                const tb_kubernetes_conf_t *conf, tb_log_format_t log_format);
