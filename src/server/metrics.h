/* The metrics listener: /metrics, /healthz and /readyz. */
#pragma once

#include "server/stats.h"

typedef struct tb_metrics tb_metrics_t;

/* Binds the address, and keeps `server_state`. On failure returns NULL and fills `err`. */
tb_metrics_t *tb_metrics_open(const char *listen, const tb_server_state_t *server_state,
                              tb_err_t *err);
/* Clients wait in the backlog until this is called. Accepts NULL, and may be repeated. */
void tb_metrics_serve(tb_metrics_t *metrics);
void tb_metrics_close(tb_metrics_t *metrics); /* Accepts NULL. */
