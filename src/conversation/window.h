/* Decides how much of a history is sent. The window moves seldom and far, since each move costs the
 * provider's prompt cache. */
#pragma once

#include "conf/conf.h"
#include "conversation/history.h"

/* A record that makes room for the latest turn, or NULL if there is enough or no more can be made.
 */
tb_record_t *tb_window_plan(const tb_history_t *conversation, const tb_model_t *model);
/* False once only the newest messages remain. */
bool tb_window_can_move(const tb_history_t *conversation);
