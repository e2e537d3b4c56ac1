/* A connection to the daemon's socket. The first valid request gives the peer its role: runtime,
 * sender, or one of those in controls.h. */
#pragma once

#include "engine/engine.h"
#include "sidecar/jsonrpc.h"

typedef struct tb_peer tb_peer_t;

typedef struct {
    void (*request)(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
    /* Optional. Gets each frame before it is parsed, and returns true if it consumed the frame. */
    bool (*raw)(tb_peer_t *peer, tb_str_t frame);
    /* Called when the connection has ended, just before the peer is freed. */
    void (*left)(tb_peer_t *peer);
} tb_peer_role_t;

struct tb_peer {
    tb_link_t link;
    tb_engine_t *engine;
    tb_frames_t *frames;
    const tb_peer_role_t *role;
    void *state; /* Owned by the role. */
};

void tb_peer_close(tb_peer_t *peer);
/* Sends a streaming event (text or part of a tool call) as an `output` notification. Accepts
 * NULL. */
void tb_peer_output(tb_peer_t *peer, const tb_event_t *event);
/* Sends an `error` notification, without a code if that is 0. Accepts NULL. */
void tb_peer_error(tb_peer_t *peer, tb_str_t cause, int32_t code);
