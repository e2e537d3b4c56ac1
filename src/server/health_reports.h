/* With `kubernetes.status`, the server tells the watch worker how each model's and channel's Job
 * has fared. It looks once a second, so a model whose turns fail and succeed by turns causes no
 * more than one write to the API server in that time. */
#pragma once

#include "engine/engine.h"

/* Takes ownership of `fd`, which leads to the watch worker. */
void tb_health_reports_link(const tb_engine_t *engine, int fd);
void tb_health_reports_close(void);
