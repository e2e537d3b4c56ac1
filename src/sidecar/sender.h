/* A peer that gives the agent a person's message, and is then told what the agent says. */
#pragma once

#include "sidecar/peer.h"

#define TB_STOPPING_TEXT "the daemon is stopping"

void tb_sender_begin(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
/* Ends the messages that wait with an error; with `all`, also the one that the agent has. */
void tb_senders_fail(bool all, const char *cause);
