/* Removes a server's secrets from text that the server sent. Each result is valid UTF-8,
 * allocated from `pool`. */
#pragma once

#include "mcp/directory.h"

/* Removes the current and the former token, and truncates the text to `max` bytes. */
tb_str_t tb_mcp_redact(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                       size_t max);
/* Like tb_mcp_redact, but also removes the server's address. */
tb_str_t tb_mcp_redact_error(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                             size_t max);
/* Checks binary data, where a token cannot be replaced without corrupting the data. */
bool tb_mcp_contains_token(const tb_mcp_settings_t *settings, tb_str_t bytes);
