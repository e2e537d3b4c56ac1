/* Subscribe and ChannelStream. */
#pragma once

#include "grpc/server.h"
#include "turn/engine.h"

void tb_inbox_service_add(tb_server_t *server, tb_engine_t *engine);
