/* tightbeam.v1.TightbeamController: the engine's gRPC front end. */
#pragma once

#include "engine/engine.h"
#include "grpc/server.h"

#define TB_MALFORMED_TEXT                                                                          \
    "the request is missing, or is not of this method's type; build the client from "              \
    "tightbeam.proto"
#define TB_WITHDRAWN_TOKEN_TEXT                                                                    \
    TB_BAD_TOKEN_TEXT ", since it has been withdrawn; call again with a new one"

void tb_service_add(tb_server_t *server, tb_engine_t *engine);
void tb_service_refuse(tb_rpc_t *rpc, tb_status_t status, const char *cause);
/* After a reload or a pause: refuses the calls of Turn whose request is still on its way, if their
 * token has been withdrawn or their client paused. */
void tb_service_review_uploads(void);
bool tb_service_has_uploads(void); /* Whether the request of any Turn is still on its way. */
