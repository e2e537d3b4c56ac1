/* The params of a `turn`. Only their shape is checked here; the engine checks the rest. */
#pragma once

#include "history/message_json.h"
#include "history/turn.h"

bool tb_params_get_turn(const tb_source_t *params, tb_request_t *request);
