/* Reads TightbeamModel and TightbeamChannel resources. One that cannot be used still has its name,
 * and its `launch.flaw` says why. */
#pragma once

#include "conf/conf.h"
#include "json/json.h"

/* Each fills a zeroed tb_model_t or tb_channel_t. */
void tb_resource_model(const tb_json_t *object, void *digest);
void tb_resource_channel(const tb_json_t *object, void *digest);
/* Adds what the controller's settings decide: the default image, and their part of the revision. */
void tb_resource_complete(tb_launch_t *launch, tb_job_type_t type,
                          const tb_kubernetes_conf_t *conf);
