/* The gRPC listener. A process has one at most. */
#pragma once

#include "conf/conf.h"
#include "core/loop.h"
#include "grpc/rpc.h"

typedef struct tb_server tb_server_t;

/* A call that has just come. Its strings die when the method's `open` returns. */
typedef struct {
    tb_rpc_t *rpc;
    tb_str_t turn_id; /* The tightbeam-turn-id header. */
    tb_str_t peer;    /* Names the connection if it is over TCP, else empty. */
} tb_incoming_t;

typedef struct {
    const char *path;
    bool needs_token;
    bool is_claim; /* Of a turn. Any other must send its first message within a minute. */
    /* Must either accept the call or give it up (rpc.h). */
    void (*open)(void *ctx, const tb_incoming_t *call);
} tb_method_t;

/* Binds the listener. On failure returns NULL and fills `err`. */
tb_server_t *tb_server_open(const tb_conf_t *conf, tb_err_t *err);
/* Serves `methods`, which end with a NULL path and outlive the server, passing `ctx` to each. */
void tb_server_add(tb_server_t *server, const tb_method_t *methods, void *ctx);
/* Takes the token's hash and the limits. */
void tb_server_reload(tb_server_t *server, const tb_conf_t *conf);
/* Serves new connections over TLS. Takes over `key_pair_fd`, a region of conf/tls_key_pair.h. */
bool tb_server_set_key_pair(tb_server_t *server, int key_pair_fd, tb_err_t *err);
/* Serves a connected socket too, without TLS, and closes it in the end. */
void tb_server_adopt(tb_server_t *server, int fd);
/* Lets the last replies leave, until about `deadline`, then ends every call, each with its `closed`
 * handler. Call it outside the loop. */
void tb_server_close(tb_server_t *server, tb_ms_t deadline);

/* Starts to read the call's messages, one at a time, and none while it is busy. `handlers` must
 * outlive the call. */
void tb_server_accept(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx);
