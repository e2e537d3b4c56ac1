/* The watch worker's part for `kubernetes.clients`: it turns TightbeamClient resources into the
 * configuration's clients, and sends them to the master with the cluster's keys. */
#pragma once

#include "conf/conf.h"

/* Call once per process, after tb_api_open. `changed` asks for a call of tb_clients_publish. */
void tb_clients_open(const tb_conf_t *conf, void (*changed)(void));
/* Sends nothing until the clients have been listed. Returns false until the first try to list them,
 * and to fetch the keys, has ended. */
bool tb_clients_publish(const tb_conf_t *conf);
