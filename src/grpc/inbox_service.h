/* Subscribe, Unsubscribe and ChannelStream. */
#pragma once

#include "engine/engine.h"
#include "grpc/server.h"

void tb_inbox_service_add(tb_server_t *server, tb_engine_t *engine);
/* Ends the subscriptions whose client or token `conf` lacks. Call it before the engine gets `conf`,
 * so that they get no further message. */
void tb_inbox_service_reload(const tb_conf_t *conf);
void tb_inbox_service_end_paused(void); /* Ends the subscriptions of the clients that are paused. */
/* For a replica that departs: ends each subscription whose agent has no message to answer, so that
 * the agent subscribes elsewhere. Returns true if others remain. */
bool tb_inbox_service_move_subscribers(void);
