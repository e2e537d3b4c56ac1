/* tightbeam.v1.TightbeamController: the engine's gRPC front. */
#pragma once

#include "grpc/server.h"
#include "turn/engine.h"

void tb_service_add(tb_server_t *server, tb_engine_t *engine);
