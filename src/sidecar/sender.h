/* A peer that sends a person's message to the agent, and receives the agent's answer. */
#pragma once

#include "sidecar/peer.h"

#define TB_STOPPING_TEXT "the daemon is stopping"

void tb_sender_begin(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
/* Fails the undelivered messages with `cause`. With `all`, also fails the delivered message. */
void tb_senders_fail(bool all, const char *cause);
/* The message in the inbox whose sender gave it this id, or NULL. */
tb_inbox_message_t *tb_senders_find(tb_str_t task_id);
