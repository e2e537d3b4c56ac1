/* The sidecar daemon's Unix socket, which runs in the server worker and connects local clients
 * to the engine. tightbeam-socket(7) describes the protocol: JSON-RPC (jsonrpc.h) in
 * length-prefixed frames (frames.h).
 *
 * Each connection is a peer (peer.h) with one of two roles. A sender (sender.h) posts a person's
 * message to the inbox and receives the answer. A runtime (runtime_peer.h) receives those
 * messages and requests turns. Tools of MCP servers, called remote tools here, are hidden from
 * the runtime: the sidecar runs their calls (batch.h) through the mcp worker (mcp_link.h) and
 * adds the results to the next turn. */
#pragma once

#include "engine/engine.h"

bool tb_sidecar_open(tb_engine_t *engine, tb_err_t *err);
/* Draining stops accepting connections and fails the messages that are not delivered yet.
 * Draining and closing do nothing if the socket was never opened. */
void tb_sidecar_drain(void);
void tb_sidecar_close(void); /* Call this outside the event loop. */
