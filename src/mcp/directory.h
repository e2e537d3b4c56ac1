/* The MCP directory, which has a directory for each server. No error quotes a file's content. */
#pragma once

#include "conf/secret_dir.h"
#include "net/trust.h"
#include "net/url.h"

#define TB_MCP_SERVERS_MAX 64

typedef struct {
    const char *names[TB_MCP_SERVERS_MAX]; /* Sorted. */
    size_t count;
} tb_mcp_names_t;

/* The names lie in `pool`. An absent directory has none. On failure there may still be some. */
bool tb_mcp_names_read(tb_pool_t *pool, const char *path, tb_mcp_names_t *names,
                       tb_warnings_t *warnings, tb_err_t *err);

/* One reading of a server's directory. It never changes, and is wiped with its last holder. */
typedef struct {
    size_t holders;
    tb_pool_t *pool;
    const char *url;
    tb_url_t parts;
    tb_str_t token;        /* Visible ASCII, or empty. */
    tb_str_t former_token; /* The one that it replaced, which the server may still quote. */
    tb_str_t extra_ca;
    tb_trust_t *trust; /* NULL without `extra_ca`. */
    bool has_allowlist;
    tb_str_t allowlist;
} tb_mcp_settings_t;

/* `previous` may be NULL, and is the result if nothing has changed. The caller holds the result. On
 * failure returns NULL and fills `err`. */
tb_mcp_settings_t *tb_mcp_settings_read(const char *path, tb_mcp_settings_t *previous,
                                        tb_warnings_t *warnings, tb_err_t *err);
tb_mcp_settings_t *tb_mcp_settings_hold(tb_mcp_settings_t *settings);
void tb_mcp_settings_release(tb_mcp_settings_t *settings); /* Accepts NULL. */
bool tb_mcp_allows(const tb_mcp_settings_t *settings, tb_str_t tool);

/* `error` is NULL if the directory can be used. */
typedef void tb_mcp_report_t(void *ctx, const char *dir, const tb_warnings_t *warnings,
                             const char *error);
/* Reads each server's directory and reports on it. */
void tb_mcp_check(const char *dir, tb_mcp_report_t *report, void *ctx);
