/* Reads TightbeamModel and TightbeamChannel resources. An invalid resource still yields an entry
 * with its name, and the entry's `launch` records why it cannot be used. */
#pragma once

#include "conf/conf.h"
#include "json/json.h"

/* Informers' `summarize` functions. `summary` is a zeroed tb_model_t or tb_channel_t. */
void tb_resource_model(const tb_json_t *object, void *summary);
void tb_resource_channel(const tb_json_t *object, void *summary);
/* Sets the default image, and mixes the controller's settings that affect a Job into the
 * revision. */
void tb_resource_apply_settings(tb_launch_t *launch, tb_job_type_t type,
                                const tb_kubernetes_conf_t *conf);
