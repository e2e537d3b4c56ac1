/* Subscribe, Unsubscribe and ChannelStream. */
#pragma once

#include "engine/engine.h"
#include "grpc/server.h"

void tb_inbox_service_add(tb_server_t *server, tb_engine_t *engine);
