/* A peer that has registered as the agent's runtime. Only one runtime is served at a time; any
 * others wait until it disconnects. One `turn` request from the runtime takes several of the
 * engine's turns, called rounds here, while the model calls only remote tools. */
#pragma once

#include "sidecar/peer.h"

void tb_runtime_peer_register(tb_peer_t *peer, const tb_jsonrpc_t *message,
                              const tb_source_t *params);
/* Comes on a connection of its own, since a runtime's is not read during its turn. */
void tb_runtime_peer_unregister(tb_peer_t *peer, const tb_jsonrpc_t *message,
                                const tb_source_t *params);
bool tb_runtime_peer_is_connected(void);
/* Returns the text of `error` for the person whose message failed. The text may be allocated
 * from `pool`. */
tb_str_t tb_runtime_peer_error_for_sender(tb_pool_t *pool, const tb_inbox_message_t *message,
                                          const tb_turn_error_t *error);
tb_str_t tb_runtime_peer_error_for_watcher(tb_pool_t *pool, const tb_turn_error_t *error);
/* Cancels whatever the agent is doing, and tells the runtime. `waiter` may be NULL. */
void tb_runtime_peer_cancel(tb_engine_t *engine, tb_cancel_waiter_t *waiter);
