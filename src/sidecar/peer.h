/* A connection to the daemon's socket. Its first good request makes it a runtime or a sender. */
#pragma once

#include "engine/engine.h"
#include "sidecar/jsonrpc.h"

typedef struct tb_peer tb_peer_t;

typedef struct {
    void (*request)(tb_peer_t *peer, const tb_jsonrpc_t *message, const tb_source_t *params);
    /* Optional. Sees each frame first, and returns true if it has taken it. */
    bool (*raw)(tb_peer_t *peer, tb_str_t frame);
    /* The connection has gone, and the peer is freed next. */
    void (*left)(tb_peer_t *peer);
} tb_peer_role_t;

struct tb_peer {
    tb_link_t link;
    tb_engine_t *engine;
    tb_frames_t *frames;
    const tb_peer_role_t *role;
    void *state; /* The role's. */
};

void tb_peer_close(tb_peer_t *peer);
/* Sends an event that is not a turn's last as an `output`. Accepts NULL. */
void tb_peer_output(tb_peer_t *peer, const tb_event_t *event);
