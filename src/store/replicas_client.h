/* The server's end of postgres/live_replicas.h. It passes each list on to the launcher. */
#pragma once

#include "process/ipc.h"

void tb_replicas_client_init(tb_ipc_t *const *launcher);
void tb_replicas_client_on_list(void *unused, const tb_ipc_msg_t *msg); /* For store/client.c. */
