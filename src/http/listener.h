/* src/http is the front end for agents that speak a vendor's HTTP API; tightbeam-http(7) describes
 * it. It turns each request into a relayed turn (turn/relayed.h), and the turn's events into the
 * response.
 *
 *     listener.c ─► socket.c ─► connection.c ─► request.c ─► the engine ─► response.c
 *     accepts       bytes, TLS  HTTP, timeouts  the steps                  status, keep-alives
 *
 * A connection reads with reader.c and writes with framing.c. A request's steps are route.c and
 * access.c for its head, prepare.c for its body, resolver.c for its references, and naming.c for
 * its conversation. What the vendors' bodies mean is in src/protocol. */
#pragma once

#include "engine/engine.h"

/* A process has one listener at most. Without one, the other functions do nothing. */
bool tb_http_listener_open(tb_engine_t *engine, tb_err_t *err);
/* Serves new connections over TLS. `key_pairs` is what conf/tls_key_pair.h has packed. */
bool tb_http_listener_set_key_pair(tb_str_t key_pairs, tb_err_t *err);
void tb_http_listener_reload(const tb_conf_t *conf);
size_t tb_http_listener_connections(void); /* How many are open. */
/* Each connection now closes after its response. New ones are still taken. */
void tb_http_listener_drain(void);
void tb_http_listener_stop_accepting(void); /* The open connections go on. */
/* Once the engine has drained: lets the last bytes leave, until about `deadline`, and closes all.
 * Call it outside the loop. */
void tb_http_listener_close(tb_ms_t deadline);
