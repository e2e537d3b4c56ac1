/* One configured server: its settings, its present session, its tools, and whether it is down. */
#pragma once

#include "mcp/listing.h"

typedef struct tb_mcp_server tb_mcp_server_t;

/* `wait_ended` is called with NULL when turns no longer need to wait for this server's tools.
 * The callback may only set a timer. */
TB_NOT_NULL tb_mcp_server_t *tb_mcp_server_new(const char *mcp_dir, const char *name,
                                               tb_callback_t *wait_ended);
tb_mcp_server_t *tb_mcp_server_hold(tb_mcp_server_t *server);
void tb_mcp_server_release(tb_mcp_server_t *server);

/* Reads the server's directory again. If it is invalid, logs a warning and returns false. */
bool tb_mcp_server_read(tb_mcp_server_t *server);
/* Reads the directory again, and starts listing the tools unless the cached list is current. */
void tb_mcp_server_refresh(tb_mcp_server_t *server);
/* Returns the session, opening a new one if the last has ended. tb_mcp_server_read must have
 * succeeded before. */
tb_mcp_session_t *tb_mcp_server_session(tb_mcp_server_t *server);
/* Marks the server as down, so that the next turn lists its tools again. Logs a warning, unless
 * the server was already down. */
void tb_mcp_server_fail(tb_mcp_server_t *server, const char *cause);

const char *tb_mcp_server_name(const tb_mcp_server_t *server);
/* The last valid settings, or NULL. */
const tb_mcp_settings_t *tb_mcp_server_settings(const tb_mcp_server_t *server);
/* Empty until a listing has succeeded, and after a listing has failed. */
const tb_mcp_tools_t *tb_mcp_server_tools(const tb_mcp_server_t *server);
/* Why the last listing failed, or NULL if it did not. */
const char *tb_mcp_server_error(const tb_mcp_server_t *server);
bool tb_mcp_server_is_listing(const tb_mcp_server_t *server);
/* True while a turn should wait for the server to list its tools. */
bool tb_mcp_server_is_awaited(const tb_mcp_server_t *server);
