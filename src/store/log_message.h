/* The start of the server's requests about a log (protocol.h), as both log workers read it. */
#pragma once

#include "process/ipc.h"
#include "store/protocol.h"

/* Ends the process if the request names no log. */
tb_log_request_t tb_log_request_read(const tb_ipc_msg_t *msg);
