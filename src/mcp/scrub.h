/* Takes a server's secrets out of text that it wrote. Each result is valid UTF-8 in `pool`. */
#pragma once

#include "mcp/directory.h"

/* Without the token, and cut at `max` bytes. */
tb_str_t tb_mcp_scrub(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                      size_t max);
/* Also without the server's address. */
tb_str_t tb_mcp_scrub_error(tb_pool_t *pool, const tb_mcp_settings_t *settings, tb_str_t text,
                            size_t max);
/* For binary data, in which a token cannot be blanked. */
bool tb_mcp_contains_token(const tb_mcp_settings_t *settings, tb_str_t bytes);
