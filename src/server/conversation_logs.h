/* Joins the engine's conversations to the store's logs. */
#pragma once

#include "engine/engine.h"

/* Starts the store's client. Keeps `engine_place`, which is set before the worker is linked. */
tb_log_ops_t tb_conversation_logs_init(const tb_conf_t *conf, tb_engine_t *const *engine_place);
