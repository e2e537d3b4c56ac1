/* Reads the MCP directory, which has a subdirectory of settings for each server. The files hold
 * secrets, so no error quotes their content. */
#pragma once

#include "conf/secret_dir.h"
#include "net/trust.h"
#include "net/url.h"

#define TB_MCP_SERVERS_MAX 64

typedef struct {
    const char *names[TB_MCP_SERVERS_MAX]; /* Sorted. */
    size_t count;
} tb_mcp_names_t;

/* Lists the servers, allocating from `pool`. A missing directory has no servers. After a
 * failure, `names` still holds the servers that can be used. */
bool tb_mcp_names_read(tb_pool_t *pool, const char *path, tb_mcp_names_t *names,
                       tb_warnings_t *warnings, tb_err_t *err);

/* A snapshot of a server's directory. It never changes. Releasing the last reference wipes the
 * tokens from memory. */
typedef struct {
    size_t ref_count;
    tb_pool_t *pool;
    const char *url;
    tb_url_t parts;
    tb_str_t token; /* Visible ASCII, or empty. */
    /* The token before the last change, which the server may still quote. */
    tb_str_t former_token;
    tb_str_t extra_ca;
    tb_trust_t *trust; /* NULL without `extra_ca`. */
    bool has_allowlist;
    tb_str_t allowlist;
} tb_mcp_settings_t;

/* Returns a new reference, which the caller releases. If the files have not changed, the result
 * is `previous`, which may be NULL. On failure returns NULL and fills `err`. */
tb_mcp_settings_t *tb_mcp_settings_read(const char *path, tb_mcp_settings_t *previous,
                                        tb_warnings_t *warnings, tb_err_t *err);
tb_mcp_settings_t *tb_mcp_settings_hold(tb_mcp_settings_t *settings);
void tb_mcp_settings_release(tb_mcp_settings_t *settings); /* Accepts NULL. */
bool tb_mcp_allows(const tb_mcp_settings_t *settings, tb_str_t tool);

/* `error` is NULL if the directory can be used. */
typedef void tb_mcp_report_t(void *ctx, const char *dir, const tb_warnings_t *warnings,
                             const char *error);
/* Reads each server's directory and calls `report` with the outcome. */
void tb_mcp_check(const char *dir, tb_mcp_report_t *report, void *ctx);

extern const char *const tb_mcp_file_names[]; /* Of a credential directory. Ends with NULL. */
