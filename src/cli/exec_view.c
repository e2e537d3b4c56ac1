#include "cli/exec_view.h"

#include "cli/screen.h"
#include "core/file.h"
#include "isolate/programs.h"
#include "isolate/route.h"
#include "process/control.h"

#include <dirent.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <sys/stat.h>
#include <unistd.h>

#define FALLBACK_HOME "/home/agent"

typedef struct {
    tb_pool_t *pool;
    tb_view_t *view;
} filler_t;

static const char *join(const filler_t *filler, const char *dir, const char *name) {
    return tb_pool_printf(filler->pool, "%s/%s", dir, name).ptr;
}

static bool exists(const char *path) {
    return access(path, F_OK) == 0;
}

/* ---- The system and the home ---- */

static void add_system(const filler_t *filler) {
    static const char *const dirs[] = {"/usr",
                                       "/etc",
                                       "/opt",
                                       "/bin",
                                       "/sbin",
                                       "/lib",
                                       "/lib32",
                                       "/lib64",
                                       "/libx32",
                                       "/nix/store",
                                       "/sys/devices/system/cpu"};
    for (size_t i = 0; i < TB_COUNT(dirs); i++)
        tb_view_add(filler->view, dirs[i], TB_VIEW_SYSTEM);
    tb_view_add(filler->view, "/tmp", TB_VIEW_PRIVATE);
    tb_view_add(filler->view, "/var/tmp", TB_VIEW_PRIVATE);
}

/* An account without a home of its own may name the root, or a directory of programs. */
static bool is_home(const filler_t *filler, const char *path) {
    static const char *const others[] = {"/",     "/dev",      "/dev/null", "/bin",
                                         "/sbin", "/usr/sbin", "/usr/bin",  NULL};
    return path && *path == '/' &&
           !tb_str_is_one_of(tb_str(tb_route_to(filler->pool, path).end), others);
}

static void add_homes(const filler_t *filler) {
    if (!is_home(filler, getenv("HOME")))
        setenv("HOME", FALLBACK_HOME, 1);
    tb_view_add(filler->view, getenv("HOME"), TB_VIEW_PRIVATE);
    /* Not getpwuid, which would load libraries into the static binary. */
    FILE *accounts = fopen("/etc/passwd", "re");
    for (const struct passwd *account; accounts && (account = fgetpwent(accounts));)
        if (account->pw_uid == getuid() && is_home(filler, account->pw_dir) &&
            exists(account->pw_dir))
            tb_view_add(filler->view, account->pw_dir, TB_VIEW_PRIVATE);
    if (accounts)
        fclose(accounts);
}

/* ---- The instance ---- */

static void warn_of_hard_links(const char *path) {
    struct stat file;
    if (stat(path, &file) == 0 && S_ISREG(file.st_mode) && file.st_nlink > 1)
        tb_screen_note("%s has another name (a hard link), which cannot be hidden; make sure that "
                       "it is in no shared directory",
                       path);
}

/* A directory's entries may be links to files elsewhere, and those are hidden too. */
static void hide(const filler_t *filler, const char *path) {
    if (!*path)
        return;
    tb_view_add(filler->view, path, TB_VIEW_HIDDEN);
    warn_of_hard_links(path);
    DIR *list = opendir(path);
    for (const struct dirent *entry; list && (entry = readdir(list));) {
        const char *inner = join(filler, path, entry->d_name);
        struct stat file;
        warn_of_hard_links(inner);
        if (lstat(inner, &file) == 0 && S_ISLNK(file.st_mode) && exists(inner) &&
            !tb_path_is_within(tb_route_to(filler->pool, inner).end, "/dev"))
            tb_view_add(filler->view, inner, TB_VIEW_HIDDEN);
    }
    if (list)
        closedir(list);
}

static void hide_launch(const filler_t *filler, const tb_launch_t *launch) {
    hide(filler, launch->secret_dir);
    hide(filler, launch->job_id_file);
}

static void hide_socket(const filler_t *filler, const char *listen) {
    tb_address_t address;
    if (tb_address_parse(listen, &address, &(tb_err_t){0}) && address.is_unix)
        hide(filler, tb_pool_copy(filler->pool, address.place).ptr);
}

static void protect(const filler_t *filler, const char *path) {
    if (*path)
        tb_view_add(filler->view, path, TB_VIEW_PROTECTED);
}

static void add_instance(const filler_t *filler, const tb_exec_instance_t *instance) {
    const tb_conf_t *conf = instance->conf;
    const tb_control_path_t control = tb_control_path(conf->pid_file);
    const char *const hidden[] = {conf->history.dir,        conf->history.postgres_file,
                                  conf->pid_file,           control.text,
                                  conf->grpc.token_file,    conf->grpc.tls_key,
                                  conf->http.tls_key,       conf->sidecar.socket,
                                  conf->sidecar.mcp_dir,    conf->kubernetes.account_dir,
                                  conf->console.token_file, conf->history.signing_key_file};
    for (size_t i = 0; i < TB_COUNT(hidden); i++)
        hide(filler, hidden[i]);
    hide(filler, conf->tracing.headers_file);
    hide_socket(filler, conf->grpc.listen);
    hide_socket(filler, conf->http.listen);
    hide_socket(filler, conf->metrics.listen);
    hide_socket(filler, conf->console.listen);
    for (size_t i = 0; i < conf->model_count; i++)
        hide_launch(filler, &conf->models[i].launch);
    for (size_t i = 0; i < instance->channel_count; i++)
        hide_launch(filler, &instance->channels[i].launch);
    for (size_t i = 0; i < instance->client_count; i++)
        hide(filler, instance->clients[i].token_file);
    protect(filler, conf->grpc.tls_cert);
    protect(filler, conf->grpc.tls_client_ca);
    protect(filler, conf->http.tls_cert);
    protect(filler, conf->kubernetes.ca_file);
    protect(filler, conf->tracing.ca_file);
}

/* ---- Clones ---- */

/* Git would run what the command put in these, outside the sandbox. */
static void protect_git(const filler_t *filler, const char *dir) {
    static const char *const names[] = {"config", "hooks", "commondir", "config.worktree"};
    static const char *const of_other_trees[] = {"modules", "worktrees"};
    const char *git = join(filler, dir, ".git");
    if (!exists(join(filler, git, "HEAD"))) {
        if (exists(git))
            protect(filler, git); /* A file that names the real directory. */
        return;
    }
    mkdir(join(filler, git, "hooks"), 0777); /* A mount needs a place. */
    for (size_t i = 0; i < TB_COUNT(names); i++)
        protect(filler, join(filler, git, names[i]));
    for (size_t i = 0; i < TB_COUNT(of_other_trees); i++)
        if (exists(join(filler, git, of_other_trees[i])))
            protect(filler, join(filler, git, of_other_trees[i]));
}

/* auto/run has make read these, and keeps its history in local/. */
static void protect_our_clone(const filler_t *filler, const char *root) {
    static const char *const built_from[] = {"auto", "bench", "conf", "Makefile",
                                             "objs", "proto", "src",  "t"};
    static const char *const private[] = {"local", "conf/secrets", "conf/log", "conf/run"};
    for (size_t i = 0; i < TB_COUNT(built_from); i++)
        protect(filler, join(filler, root, built_from[i]));
    for (size_t i = 0; i < TB_COUNT(private); i++)
        hide(filler, join(filler, root, private[i]));
    protect_git(filler, root);
}

static void protect_clones_on_way_to(const filler_t *filler, const char *path) {
    const tb_route_t route = tb_route_to(filler->pool, path);
    for (size_t i = 0; i < route.count; i++)
        if (!route.steps[i].target && exists(join(filler, route.steps[i].path, "auto/exec.sh")))
            protect_our_clone(filler, route.steps[i].path);
}

static void protect_ourselves(const filler_t *filler, const char *conf_path) {
    /* The path by which we were started, which may be a link to the binary. */
    const char *started_as = (const char *)getauxval(AT_EXECFN); // NOLINT(*-no-int-to-ptr)
    const char *const paths[] = {started_as, conf_path, "."};
    for (size_t i = 0; i < TB_COUNT(paths); i++)
        protect_clones_on_way_to(filler, paths[i]);
    protect(filler, started_as);
    protect(filler, conf_path);
}

void tb_exec_view_fill(tb_pool_t *pool, tb_view_t *view, const char *conf_path,
                       const tb_exec_instance_t *instance, const char *program) {
    static const char *const agents[] = {"claude", "codex", "gemini", "opencode"};
    const filler_t filler = {pool, view};
    tb_view_add(view, ".", TB_VIEW_WRITABLE);
    add_system(&filler);
    add_homes(&filler);
    add_instance(&filler, instance);
    protect_ourselves(&filler, conf_path);
    for (const char *const *dir = tb_view_writable_paths(view); *dir; dir++)
        protect_git(&filler, *dir);
    tb_program_share(pool, view, program);
    /* A script may start one of these. */
    for (size_t i = 0; i < TB_COUNT(agents); i++)
        tb_program_share(pool, view, agents[i]);
}
