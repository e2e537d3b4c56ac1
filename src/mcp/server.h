/* One configured server: its settings, its present session, its tools, and whether it is down. */
#pragma once

#include "mcp/listing.h"

typedef struct {
    size_t holders;
    tb_pool_t *pool;
    const char *name, *dir;
    tb_mcp_settings_t *settings; /* The last that could be read, or NULL. */
    tb_mcp_session_t *session;
    tb_mcp_tools_t tools;
    tb_mcp_listing_t *listing;
    bool may_list_again;
    bool is_awaited;           /* A turn should wait for the listing. */
    bool is_down;              /* A warning has said so. */
    tb_hash_t logged_warnings; /* Those about its directory. */
    tb_timer_t *deadline, *patience;
    tb_callback_t *settled;
} tb_mcp_server_t;

/* `settled` is called, with NULL, when it is no longer awaited. It may only set a timer. */
TB_NOT_NULL tb_mcp_server_t *tb_mcp_server_new(const char *mcp_dir, const char *name,
                                               tb_callback_t *settled);
tb_mcp_server_t *tb_mcp_server_hold(tb_mcp_server_t *server);
void tb_mcp_server_release(tb_mcp_server_t *server);

/* Reads the directory afresh. False, with a warning, if it is wrong. */
bool tb_mcp_server_read(tb_mcp_server_t *server);
/* Also lists the tools, unless the list is current. */
void tb_mcp_server_refresh(tb_mcp_server_t *server);
/* One that is not gone. The directory must have been read. */
tb_mcp_session_t *tb_mcp_server_session(tb_mcp_server_t *server);
/* Warns, once until the server has worked again, and has the next turn check on it. */
void tb_mcp_server_fail(tb_mcp_server_t *server, const char *cause);
