#include "mcp/directory.h"

#include "conf/conf.h"
#include "core/file.h"
#include "core/saved.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define VALUE_MAX 8192 /* The files url and auth_token. */
#define ALLOWLIST_MAX (64 * TB_KIB)
#define READS_MAX 3

static const char *path_of(tb_pool_t *pool, const char *dir, const char *name) {
    return tb_pool_printf(pool, "%s/%s", dir, name).ptr;
}

/* Kubernetes keeps a volume's own entries under "..". A link to nothing counts, so that it is
 * reported. */
static bool is_server(tb_pool_t *pool, const char *dir, const char *name) {
    struct stat status;
    return strcmp(name, ".") != 0 && !tb_str_starts(tb_str(name), "..") &&
           (stat(path_of(pool, dir, name), &status) != 0 || S_ISDIR(status.st_mode));
}

bool tb_mcp_names_read(tb_pool_t *pool, const char *dir, tb_mcp_names_t *names, tb_err_t *err) {
    names->count = 0;
    struct dirent **entries;
    const int count = scandir(dir, &entries, NULL, alphasort);
    if (count < 0)
        return errno == ENOENT || tb_fail_errno(err, "cannot read %s", dir);
    size_t found = 0;
    bool has_stray_url = false;
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (!is_server(pool, dir, name))
            has_stray_url |= strcmp(name, "url") == 0;
        else if (++found <= TB_MCP_SERVERS_MAX)
            names->names[names->count++] = tb_pool_copy(pool, tb_str(name)).ptr;
        free(entries[i]);
    }
    free(entries);
    if (has_stray_url)
        return tb_fail(err, "%s/url belongs to no server; put each one's files in %s/NAME/", dir,
                       dir);
    return found == names->count ||
           tb_fail(err, "%s has %zu servers, and only the first %d by name are used; remove some",
                   dir, found, TB_MCP_SERVERS_MAX);
}

static bool read_value(const char *path, char out[VALUE_MAX + 1], tb_err_t *err) {
    errno = 0;
    return tb_file_read_value(path, out, VALUE_MAX + 1, err) ||
           tb_saved_is_absent(path, "daemon", err);
}

/* `text->ptr` is NULL if the file is absent. */
static bool read_text(tb_pool_t *pool, const char *path, size_t max, tb_str_t *text,
                      tb_err_t *err) {
    tb_buf_t bytes = {0};
    errno = 0;
    const bool is_read = tb_saved_read_text(path, max, &bytes, err);
    const bool ok = is_read || tb_saved_is_absent(path, "daemon", err);
    *text = is_read ? tb_pool_copy(pool, tb_str_trim(tb_buf_str(&bytes))) : (tb_str_t){0};
    tb_buf_free(&bytes);
    return ok;
}

static bool read_url(tb_mcp_settings_t *settings, const char *path, tb_err_t *err) {
    char url[VALUE_MAX + 1];
    if (!read_value(path, url, err))
        return false;
    settings->url = tb_pool_copy(settings->pool, tb_str(url)).ptr;
    return tb_url_parse(settings->pool, url, &settings->parts, err) ||
           tb_fail(err, "%s is %s; put the server's address in it, as https://example.com/mcp",
                   path, url[0] ? err->text : "missing or empty");
}

/* The token is read before and after the rest, so that a rotation in between cannot send one
 * secret's token to the other's address. */
static bool read_files(tb_mcp_settings_t *settings, const char *dir, char tokens[2][VALUE_MAX + 1],
                       tb_err_t *err) {
    tb_pool_t *pool = settings->pool;
    const char *path = path_of(pool, dir, "auth_token");
    for (int i = 0; i < READS_MAX; i++) {
        if (!read_value(path, tokens[0], err) ||
            !read_url(settings, path_of(pool, dir, "url"), err) ||
            !read_text(pool, path_of(pool, dir, "tools"), ALLOWLIST_MAX, &settings->allowlist,
                       err) ||
            !read_text(pool, path_of(pool, dir, "ca.crt"), TB_PEM_MAX, &settings->extra_ca, err) ||
            !read_value(path, tokens[1], err))
            return false;
        if (strcmp(tokens[0], tokens[1]) != 0)
            continue;
        settings->has_allowlist = settings->allowlist.ptr != NULL;
        settings->token = tb_pool_copy(pool, tb_str(tokens[1]));
        return tb_str_is_visible(settings->token) ||
               tb_fail(err, "%s is not one word of visible ASCII; put the token alone in it", path);
    }
    return tb_fail(err, "%s keeps changing; try again once it is written", path);
}

static bool are_same(const tb_mcp_settings_t *a, const tb_mcp_settings_t *b) {
    return strcmp(a->url, b->url) == 0 && tb_str_eq(a->token, b->token) &&
           tb_str_eq(a->extra_ca, b->extra_ca) && a->has_allowlist == b->has_allowlist &&
           tb_str_eq(a->allowlist, b->allowlist);
}

tb_mcp_settings_t *tb_mcp_settings_read(const char *dir, tb_mcp_settings_t *previous,
                                        tb_err_t *err) {
    static const char *const names[] = {"url", "auth_token", "tools", "ca.crt", NULL};
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_settings_t *settings = TB_NEW(pool, tb_mcp_settings_t, 1);
    *settings = (tb_mcp_settings_t){.holders = 1, .pool = pool};
    char tokens[2][VALUE_MAX + 1];
    bool ok = tb_saved_check_names(dir, names, err) && read_files(settings, dir, tokens, err);
    explicit_bzero(tokens, sizeof tokens);
    if (ok && previous && are_same(settings, previous)) {
        tb_mcp_settings_release(settings);
        return tb_mcp_settings_hold(previous);
    }
    if (ok && settings->extra_ca.len > 0) {
        settings->trust = tb_trust_new(settings->extra_ca, err);
        ok = settings->trust || tb_fail(err, "%s/ca.crt: %s", dir, err->text);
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
    settings->holders++;
    return settings;
}

static void wipe(tb_str_t secret) {
    if (secret.len > 0)
        explicit_bzero((char *)secret.ptr, secret.len);
}

void tb_mcp_settings_release(tb_mcp_settings_t *settings) {
    if (!settings || --settings->holders > 0)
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

void tb_mcp_check(const char *dir, void (*report)(void *ctx, const char *dir, const char *fault),
                  void *ctx) {
    tb_pool_t *pool = tb_pool_new();
    tb_mcp_names_t names;
    tb_err_t err;
    if (!tb_mcp_names_read(pool, dir, &names, &err))
        report(ctx, dir, err.text);
    for (size_t i = 0; i < names.count; i++) {
        const char *path = path_of(pool, dir, names.names[i]);
        tb_mcp_settings_t *settings = tb_mcp_settings_read(path, NULL, &err);
        report(ctx, path, settings ? NULL : err.text);
        tb_mcp_settings_release(settings);
    }
    tb_pool_free(pool);
}
