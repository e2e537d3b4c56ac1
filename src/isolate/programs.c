#include "isolate/programs.h"

#include "core/file.h"
#include "isolate/route.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

const char *tb_program_find(tb_pool_t *pool, const char *name) {
    char here[PATH_MAX];
    for (const char *dirs = getenv("PATH"); dirs;) {
        const tb_str_t dir = {dirs, strcspn(dirs, ":")};
        const char *base = *dirs == '/' || !getcwd(here, sizeof here) ? "" : here;
        const char *path =
            tb_pool_printf(pool, "%s%s%.*s/%s", base, *base ? "/" : "", TB_FMT(dir), name).ptr;
        struct stat file;
        if (stat(path, &file) == 0 && S_ISREG(file.st_mode) && access(path, X_OK) == 0)
            return path;
        dirs = dirs[dir.len] ? dirs + dir.len + 1 : NULL;
    }
    return NULL;
}

int tb_program_become(char **command, tb_err_t *err) {
    enum { STATUS_CANNOT_RUN = 126, STATUS_NOT_FOUND = 127 };
    execvp(command[0], command);
    const int cause = errno;
    tb_err_set(err, "cannot run \"%s\": %s; check its name, its permissions and PATH", command[0],
               strerror(cause));
    return cause == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN;
}

/* Programs find their libraries from where they are: PREFIX/lib for one in PREFIX/bin, and the
 * whole of node_modules for one that is in there. */
static void share_installation(tb_pool_t *pool, tb_view_t *view, const char *program) {
    static const char *const beside_bin[] = {"lib", "lib64", "libexec", "pyvenv.cfg"};
    static const char modules[] = "/node_modules/";
    const char *in_modules = strstr(program, modules);
    if (in_modules) {
        const size_t len = (size_t)(in_modules - program) + strlen(modules);
        tb_view_add(view, tb_pool_copy(pool, (tb_str_t){program, len}).ptr, TB_VIEW_SYSTEM);
    }
    tb_str_t prefix = {program, (size_t)(strrchr(program, '/') - program)};
    if (!tb_str_take_end(&prefix, "/bin"))
        return;
    for (size_t i = 0; i < TB_COUNT(beside_bin); i++) {
        const char *path = tb_pool_printf(pool, "%.*s/%s", TB_FMT(prefix), beside_bin[i]).ptr;
        if (!tb_view_could_replace(view, path))
            tb_view_add(view, path, TB_VIEW_SYSTEM);
    }
}

/* Returns the program's real path, or NULL if it was not shared. */
static const char *share(tb_pool_t *pool, tb_view_t *view, const char *name) {
    const char *path = strchr(name, '/') ? name : tb_program_find(pool, name);
    struct stat file;
    if (!path || stat(path, &file) != 0 || !S_ISREG(file.st_mode) || access(path, X_OK) != 0 ||
        tb_view_could_replace(view, path))
        return NULL;
    tb_view_add(view, path, TB_VIEW_SYSTEM);
    const tb_route_t route = tb_route_to(pool, path);
    for (size_t i = 0; i < route.count; i++)
        if (route.steps[i].target || i + 1 == route.count)
            share_installation(pool, view, route.steps[i].path);
    return route.end;
}

/* From a first line such as "#!/usr/bin/env node". NULL if the file is no script. */
static const char *interpreter_of(tb_pool_t *pool, const char *path) {
    char line[256], *rest;
    FILE *file = fopen(path, "re");
    const bool is_script = file && fgets(line, sizeof line, file) && strncmp(line, "#!", 2) == 0;
    if (file)
        fclose(file);
    const char *word = is_script ? strtok_r(line + 2, " \t\n", &rest) : NULL;
    while (word && (strcmp(basename(word), "env") == 0 || *word == '-' || strchr(word, '=')))
        word = strtok_r(NULL, " \t\n", &rest);
    return word ? tb_pool_copy(pool, tb_str(word)).ptr : NULL;
}

void tb_program_share(tb_pool_t *pool, tb_view_t *view, const char *name) {
    const char *path = share(pool, view, name);
    const char *interpreter = path ? interpreter_of(pool, path) : NULL;
    if (interpreter)
        share(pool, view, interpreter);
}
