/* The first part of a replica's drain, in which it refuses nothing.
 *
 * The replica is unready, and serves as usual for grpc.drain_delay, so that the load balancer can
 * take it out. Then it stops listening, and tells its clients to go to another replica. It serves
 * whatever still arrives on their connections. Only when no turn is open and none can come does
 * the engine drain. */
#pragma once

#include "engine/engine.h"
#include "grpc/server.h"

/* `ended` is called once, from the loop, with what is left of grpc.drain_timeout. If
 * `waits_for_balancer` is false, the delay is left out. */
void tb_replica_drain_begin(tb_engine_t *engine, tb_server_t *grpc, bool waits_for_balancer,
                            void (*ended)(tb_ms_t left));
