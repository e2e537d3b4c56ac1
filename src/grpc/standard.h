/* The services that every gRPC server is expected to have. */
#pragma once

#include "grpc/server.h"

typedef struct tb_health tb_health_t;

/* grpc.health.v1, for "" and for tightbeam.v1.TightbeamController. Starts as NOT_SERVING. */
tb_health_t *tb_health_new(tb_server_t *server);
void tb_health_set(tb_health_t *health, bool is_serving); /* Tells those who watch. */
void tb_health_free(tb_health_t *health);                 /* After the server has closed. */

/* grpc.reflection.v1 and v1alpha. */
void tb_reflection_add(tb_server_t *server);
