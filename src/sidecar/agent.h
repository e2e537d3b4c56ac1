/* A peer that is the agent's runtime. One is served; any others wait for it to leave. Each `turn`
 * of its is one of the engine's, or several while the model calls only remote tools. */
#pragma once

#include "sidecar/peer.h"

void tb_agent_register(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
bool tb_agent_is_connected(void);
