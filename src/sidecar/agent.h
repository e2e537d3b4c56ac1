/* A peer that is the agent's runtime. One is served; any others wait for it to leave. Each `turn`
 * of its is one of the engine's, or several while the model calls only remote tools. */
#pragma once

#include "sidecar/peer.h"

void tb_agent_register(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
bool tb_agent_is_connected(void);
/* The text of `error` for the person whose message failed. The result may lie in `pool`. */
tb_str_t tb_agent_error_for_sender(tb_pool_t *pool, const tb_inbox_message_t *message,
                                   const tb_turn_error_t *error);
