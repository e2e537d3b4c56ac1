/* Puts a request's failure into words. Each text is allocated from `pool`. */
#pragma once

#include "mcp/request.h"

/* Explains why an ended transfer brought no JSON-RPC response. */
tb_mcp_reply_t tb_mcp_explain_failure(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                                      const tb_mcp_transfer_t *transfer);
/* Returns the code, message and data of a JSON-RPC error, without the server's secrets. */
const char *tb_mcp_explain_error(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                                 const tb_json_t *error);
