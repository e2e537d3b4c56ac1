/* Peers that stop the agent's task (`cancel`), or follow its text (`watch`). */
#pragma once

#include "sidecar/peer.h"

void tb_controls_cancel(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
void tb_controls_watch(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
