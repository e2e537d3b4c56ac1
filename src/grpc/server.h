/* The gRPC server: listens, limits connections and calls, checks who is calling, and passes each
 * call to its method. A process has one at most. */
#pragma once

#include "conf/tls_key_pair.h"
#include "core/loop.h"
#include "grpc/transport.h"
#include "policy/access.h"

/* How the text of the server's own UNAUTHENTICATED starts. A proxy may send that status too. */
#define TB_BAD_TOKEN_TEXT "the bearer token is missing or wrong"
#define TB_NO_CERTIFICATE_TEXT "the client certificate is missing"

typedef struct tb_server tb_server_t;

typedef struct {
    const char *path;
    /* Otherwise it is for agents, which must show a token and a client certificate if those are
     * set. A Job's methods check the Job's id themselves. */
    bool needs_no_token;
    bool is_for_jobs; /* The Jobs' own port serves only these. */
    /* It claims a turn. Any other call must send its first message within a minute. */
    bool is_claim;
    tb_call_opened_t *open;
} tb_method_t;

/* Binds the listeners and starts gRPC's library; in a sidecar it does neither. On failure returns
 * NULL and fills `err`. */
tb_server_t *tb_server_open(const tb_conf_t *conf, tb_err_t *err);
/* Must be called before the loop runs. */
void tb_server_set_access(tb_server_t *server, tb_access_t *access);
/* Serves `methods`, which end with a NULL path and outlive the server, passing `ctx` to each. */
void tb_server_add(tb_server_t *server, const tb_method_t *methods, void *ctx);
/* Takes the rules for who may call, and the limits. */
void tb_server_reload(tb_server_t *server, const tb_conf_t *conf);
/* Serves that listener's new connections over TLS. `key_pairs` is what conf/tls_key_pair.h has
 * packed. */
bool tb_server_set_key_pair(tb_server_t *server, tb_listener_t which, tb_str_t key_pairs,
                            tb_err_t *err);
/* Serves a child Job on its socket. Takes over `fd`. */
void tb_server_adopt(tb_server_t *server, int fd);
void tb_server_stop_accepting(tb_server_t *server); /* On grpc.listen. Open connections go on. */
/* Lets the last replies leave, until about `deadline`, then ends every call, each with its `closed`
 * handler. Call it outside the loop. */
void tb_server_close(tb_server_t *server, tb_ms_t deadline);

/* Starts to read the call's messages, one at a time. Over gRPC, none is read while the call is
 * busy. `handlers` must outlive the call. */
void tb_server_accept(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx);
