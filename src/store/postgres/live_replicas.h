/* In Kubernetes, tells the server at each heartbeat which replicas have a session. The launcher
 * needs that to find the Jobs of replicas that are gone (k8s/launcher.c). */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_live_replicas;
