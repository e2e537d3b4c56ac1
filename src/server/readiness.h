/* Whether the instance should be given turns. /readyz and gRPC's health service both say this. */
#pragma once

#include "server/stats.h"

/* Why not, or NULL if it is ready. */
const char *tb_readiness_obstacle(const tb_server_state_t *server_state);
