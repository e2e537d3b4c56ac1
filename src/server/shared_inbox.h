/* Connects the inbox that replicas share (inbox/sharing.h) to the log worker's lock
 * and to the replica messages. */
#pragma once

#include "engine/engine.h"

extern const tb_inbox_sharing_ops_t tb_shared_inbox_ops;

/* For an engine that has those ops. Must come before the log worker is linked. */
void tb_shared_inbox_start(tb_engine_t *engine);
