#include "mcp/directory.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define VALUE_MAX 8192 /* The size limit of the files url and auth_token. */
#define ALLOWLIST_MAX (64 * TB_KIB)
#define READS_MAX 3

const char *const tb_mcp_file_names[] = {"url", "auth_token", "tools", "ca.crt", NULL};

/* A broken symbolic link counts as a server, so that the user gets an error about the link. */
static bool is_server(const tb_secret_dir_t *dir, const char *name) {
    struct stat status;
    return !tb_str_starts(tb_str(name), "..") &&
           (stat(tb_secret_dir_path(dir, name), &status) != 0 || S_ISDIR(status.st_mode));
}

bool tb_mcp_names_read(tb_pool_t *pool, const char *path, tb_mcp_names_t *names,
                       tb_warnings_t *warnings, tb_err_t *err) {
    const tb_secret_dir_t dir = {.pool = pool, .path = path};
    names->count = 0;
    struct dirent **entries;
    const int count = scandir(path, &entries, NULL, alphasort);
    if (count < 0)
        return errno == ENOENT || tb_fail_errno(err, "cannot read %s", path);
    size_t servers = 0, unread = 0;
    bool has_stray_url = false;
    for (int i = 0; i < count; free(entries[i++])) {
        const char *name = entries[i]->d_name;
        if (tb_is_system_entry(name))
            continue;
        if (is_server(&dir, name)) {
            if (++servers <= TB_MCP_SERVERS_MAX)
                names->names[names->count++] = tb_pool_copy(pool, tb_str(name)).ptr;
        } else if (strcmp(name, "url") == 0) {
            has_stray_url = true;
        } else if (++unread <= TB_UNREAD_FILES_MAX) {
            tb_warnings_add(warnings,
                            "%s/%s is not read; remove it, or move it into a server's directory",
                            path, name);
        }
    }
    free(entries);
    if (unread > TB_UNREAD_FILES_MAX)
        tb_warnings_add(warnings, "%s has %zu more files that are not read; remove them", path,
                        unread - TB_UNREAD_FILES_MAX);
    if (has_stray_url)
        return tb_fail(err, "%s/url belongs to no server; put each one's files in %s/NAME/", path,
                       path);
    return servers == names->count ||
           tb_fail(err, "%s has %zu servers, and only the first %d by name are used; remove some",
                   path, servers, TB_MCP_SERVERS_MAX);
}

static bool read_url(tb_mcp_settings_t *settings, const tb_secret_dir_t *dir) {
    char url[VALUE_MAX + 1];
    if (!tb_secret_dir_read_value(dir, "url", url, sizeof url) ||
        !tb_secret_dir_check_value(dir, "url", TB_VALUE_URL, url))
        return false;
    settings->url = tb_pool_copy(settings->pool, tb_str(url)).ptr;
    return tb_url_parse(settings->pool, url, &settings->parts, dir->err) ||
           tb_fail(dir->err,
                   "%s/url is %s; put the server's address in it, as https://example.com/mcp",
                   dir->path, url[0] ? dir->err->text : "missing or empty");
}

static bool read_allowlist(tb_mcp_settings_t *settings, const tb_secret_dir_t *dir) {
    if (!tb_secret_dir_read_text(dir, "tools", ALLOWLIST_MAX, &settings->allowlist))
        return false;
    settings->has_allowlist = settings->allowlist.ptr != NULL;
    if (settings->has_allowlist && settings->allowlist.len == 0)
        tb_warnings_add(dir->warnings,
                        "%s/tools is empty, so no tool is allowed; write one tool's name a line",
                        dir->path);
    return true;
}

static bool take_token(tb_mcp_settings_t *settings, const tb_secret_dir_t *dir, const char *token) {
    if (!token[0])
        tb_secret_dir_warn_empty(dir, "auth_token", "no token is sent");
    settings->token = tb_pool_copy(settings->pool, tb_str(token));
    return tb_secret_dir_check_value(dir, "auth_token", TB_VALUE_SECRET, token);
}

/* The token is read before and after the other files. Otherwise, if the Secret were replaced in
 * between, the old token could be sent to the new address. */
static bool read_files(tb_mcp_settings_t *settings, const tb_secret_dir_t *dir,
                       char tokens[2][VALUE_MAX + 1]) {
    for (int i = 0; i < READS_MAX; i++) {
        if (!tb_secret_dir_read_value(dir, "auth_token", tokens[0], sizeof tokens[0]) ||
            !read_url(settings, dir) || !read_allowlist(settings, dir) ||
            !tb_secret_dir_read_ca(dir, &settings->extra_ca) ||
            !tb_secret_dir_read_value(dir, "auth_token", tokens[1], sizeof tokens[1]))
            return false;
        if (strcmp(tokens[0], tokens[1]) == 0)
            return take_token(settings, dir, tokens[1]);
    }
    return tb_fail(dir->err, "%s/auth_token keeps changing; try again once it is written",
                   dir->path);
}

static bool are_same(const tb_mcp_settings_t *a, const tb_mcp_settings_t *b) {
    return strcmp(a->url, b->url) == 0 && tb_str_eq(a->token, b->token) &&
           tb_str_eq(a->extra_ca, b->extra_ca) && a->has_allowlist == b->has_allowlist &&
           tb_str_eq(a->allowlist, b->allowlist);
}

tb_mcp_settings_t *tb_mcp_settings_read(const char *path, tb_mcp_settings_t *previous,
                                        tb_warnings_t *warnings, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_settings_t *settings = TB_NEW(pool, tb_mcp_settings_t, 1);
    *settings = (tb_mcp_settings_t){.ref_count = 1, .pool = pool};
    char tokens[2][VALUE_MAX + 1];
    const tb_secret_dir_t dir = {pool, path, "daemon", warnings, err};
    bool ok =
        tb_secret_dir_check_names(&dir, tb_mcp_file_names) && read_files(settings, &dir, tokens);
    explicit_bzero(tokens, sizeof tokens);
    if (ok && previous && are_same(settings, previous)) {
        tb_mcp_settings_release(settings);
        return tb_mcp_settings_hold(previous);
    }
    if (ok && settings->extra_ca.len > 0) {
        settings->trust = tb_trust_new(settings->extra_ca, err);
        ok = settings->trust || tb_fail(err, "%s/ca.crt: %s", path, err->text);
    }
    if (!ok) {
        tb_mcp_settings_release(settings);
        return NULL;
    }
    if (previous) {
        const bool has_rotated = !tb_str_eq(settings->token, previous->token);
        settings->former_token =
            tb_pool_copy(pool, has_rotated ? previous->token : previous->former_token);
    }
    return settings;
}

tb_mcp_settings_t *tb_mcp_settings_hold(tb_mcp_settings_t *settings) {
    settings->ref_count++;
    return settings;
}

static void wipe(tb_str_t secret) {
    if (secret.len > 0)
        explicit_bzero((char *)secret.ptr, secret.len);
}

void tb_mcp_settings_release(tb_mcp_settings_t *settings) {
    if (!settings || --settings->ref_count > 0)
        return;
    wipe(settings->token);
    wipe(settings->former_token);
    tb_trust_free(settings->trust);
    tb_pool_free(settings->pool);
}

bool tb_mcp_allows(const tb_mcp_settings_t *settings, tb_str_t tool) {
    tb_str_t rest = settings->allowlist;
    for (tb_str_t line; tool.len > 0 && tb_str_next_line(&rest, &line);)
        if (tb_str_eq(tb_str_trim(line), tool))
            return true;
    return !settings->has_allowlist;
}

void tb_mcp_check(const char *dir, tb_mcp_report_t *report, void *ctx) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_names_t names;
    tb_warnings_t warnings = {0};
    tb_err_t err;
    const bool ok = tb_mcp_names_read(pool, dir, &names, &warnings, &err);
    if (!ok || warnings.lines.len > 0)
        report(ctx, dir, &warnings, ok ? NULL : err.text);
    for (size_t i = 0; i < names.count; i++) {
        const char *path = tb_pool_printf(pool, "%s/%s", dir, names.names[i]).ptr;
        warnings.lines.len = 0;
        tb_mcp_settings_t *settings = tb_mcp_settings_read(path, NULL, &warnings, &err);
        report(ctx, path, &warnings, settings ? NULL : err.text);
        tb_mcp_settings_release(settings);
    }
    tb_buf_free(&warnings.lines);
    tb_pool_free(pool);
}
