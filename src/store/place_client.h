/* The server's side of places (place.h). A log worker that restarts is told which places are open,
 * and is asked again for those that have no decision yet. */
#pragma once

#include "process/ipc.h"
#include "store/place.h"

/* `decided` is not called for a place that has been released. */
void tb_place_client_init(void (*decided)(uint64_t number, const tb_place_decision_t *decision));
void tb_place_client_take(const tb_place_request_t *request);
void tb_place_client_release(uint64_t number);

/* For store/client.c. */
void tb_place_client_link(tb_ipc_t **worker);
void tb_place_client_on_decision(void *unused, const tb_ipc_msg_t *msg);
