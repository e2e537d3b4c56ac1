/* The mcp worker. It alone reads the MCP servers' directories, and so holds their tokens. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_mcp_worker;
