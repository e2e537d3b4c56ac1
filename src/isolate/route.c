#include "isolate/route.h"

#include <errno.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#define LINKS_MAX 40 /* As in Linux. */

bool tb_path_is_within(const char *path, const char *dir) {
    const size_t len = strcmp(dir, "/") == 0 ? 0 : strlen(dir);
    return strncmp(path, dir, len) == 0 && (path[len] == '\0' || path[len] == '/');
}

/* The root is "" here. */
static const char *go_to(tb_pool_t *pool, const char *dir, tb_str_t name) {
    if (name.len == 0 || tb_str_is(name, "."))
        return dir;
    if (!tb_str_is(name, ".."))
        return tb_pool_printf(pool, "%s/%.*s", dir, TB_FMT(name)).ptr;
    return *dir ? tb_pool_copy(pool, (tb_str_t){dir, (size_t)(strrchr(dir, '/') - dir)}).ptr : dir;
}

tb_route_t tb_route_to(tb_pool_t *pool, const char *path) {
    tb_route_t route = {0};
    char text[PATH_MAX];
    if (*path != '/' && !getcwd(text, sizeof text))
        return (tb_route_t){.end = path, .error = errno};
    const char *at = "", *rest = tb_pool_printf(pool, "%s/%s", *path == '/' ? "" : text, path).ptr;
    for (int links = 0; *rest;) {
        const tb_str_t name = {rest + 1, strcspn(rest + 1, "/")};
        rest = name.ptr + name.len;
        const char *next = go_to(pool, at, name);
        if (route.error || strlen(next) <= strlen(at)) {
            at = next;
            continue;
        }
        const ssize_t len = readlink(next, text, sizeof text);
        if (len < 0 && errno != EINVAL)
            route.error = errno;
        else if (len >= 0 && ++links > LINKS_MAX)
            route.error = ELOOP;
        if (route.error == EACCES)
            break;
        const char *target =
            len < 0 || route.error ? NULL : tb_pool_copy(pool, (tb_str_t){text, (size_t)len}).ptr;
        if (!route.error) {
            route.steps = tb_pool_grow(pool, route.steps, route.count, sizeof *route.steps);
            route.steps[route.count++] = (tb_route_step_t){next, target};
        }
        if (target)
            rest = tb_pool_printf(pool, "/%s%s", target, rest).ptr;
        at = !target ? next : *target == '/' ? "" : at;
    }
    route.end = *at ? at : "/";
    return route;
}
