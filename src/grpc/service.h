/* tightbeam.v1.TightbeamController: the engine's gRPC front end. */
#pragma once

#include "engine/engine.h"
#include "grpc/server.h"

void tb_service_add(tb_server_t *server, tb_engine_t *engine);
void tb_service_refuse(tb_rpc_t *rpc, tb_status_t status, const char *cause);
/* After a reload or a pause: refuses the calls of Turn whose request is still on its way, if their
 * token has been withdrawn or their client paused. */
void tb_service_review_uploads(void);
