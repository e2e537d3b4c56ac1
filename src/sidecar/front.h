/* The sidecar's socket, in the server worker. */
#pragma once

#include "engine/engine.h"

bool tb_front_open(tb_engine_t *engine, tb_err_t *err);
/* These two do nothing unless it is open. */
void tb_front_drain(void);
void tb_front_close(void); /* Call it outside the loop. */
