/* The methods by which a client lists and reads its own conversations. The server opens no file, so
 * each call becomes one request to the query worker, and that always names the caller's client. */
#pragma once

#include "engine/engine.h"
#include "grpc/server.h"

void tb_record_service_add(tb_server_t *server, tb_engine_t *engine);
