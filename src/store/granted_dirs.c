#include "store/granted_dirs.h"

#include "core/file.h"
#include "history/files.h"
#include "process/sandbox.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

/* A directory that the sandbox lets us use. The permission belongs to the directory itself, not to
 * its path. */
typedef struct {
    char path[PATH_MAX];
    struct stat granted; /* All 0 if there was none. */
} granted_dir_t;

static struct {
    granted_dir_t history, conversations, clients; /* Empty until we are confined. */
    int lock_fd;
} state = {.lock_fd = -1};

static bool has_moved(const granted_dir_t *dir) {
    struct stat now = {0};
    if (stat(dir->path, &now) != 0 && errno != ENOENT)
        return false;
    return now.st_dev != dir->granted.st_dev || now.st_ino != dir->granted.st_ino;
}

static bool is_moved_link(const granted_dir_t *dir) {
    struct stat status;
    return lstat(dir->path, &status) == 0 && S_ISLNK(status.st_mode) && has_moved(dir);
}

static bool fail_moved(const char *path, tb_err_t *err) {
    return tb_fail(err, "%s was removed or replaced while in use; restart tightbeam", path);
}

void tb_granted_dirs_keep_lock(int fd) {
    state.lock_fd = fd;
}

bool tb_granted_dirs_check_lock(const char *dir, tb_err_t *err) {
    granted_dir_t locked;
    snprintf(locked.path, sizeof locked.path, "%s", dir);
    return fstat(state.lock_fd, &locked.granted) != 0 || !has_moved(&locked) ||
           fail_moved(dir, err);
}

bool tb_granted_dirs_check(tb_err_t *err) {
    const granted_dir_t *moved = has_moved(&state.history)             ? &state.history
                                 : is_moved_link(&state.conversations) ? &state.conversations
                                 : is_moved_link(&state.clients)       ? &state.clients
                                                                       : NULL;
    return !moved || fail_moved(moved->path, err);
}

void tb_granted_dirs_explain(tb_err_t *err) {
    tb_granted_dirs_check(err);
}

static const char *note(granted_dir_t *granted, const char *dir, const char *suffix) {
    snprintf(granted->path, sizeof granted->path, "%s%s", dir, suffix);
    stat(granted->path, &granted->granted);
    return granted->path;
}

static bool is_refused(const char *dir) {
    const int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    tb_close(fd);
    return fd < 0 && errno == EACCES;
}

/* Some file systems give a directory a new identity at each look-up, so Landlock never finds its
 * rule. access() still tells what the permissions allow, since Landlock does not govern it. */
static bool check_landlock(const char *const *dirs, tb_err_t *err) {
    for (const char *const *dir = dirs; *dir; dir++)
        if (is_refused(*dir) && access(*dir, R_OK) == 0)
            return tb_fail(err,
                           "Landlock refuses all access to %s, as it does on folders shared with "
                           "Docker Desktop or WSL2 (/mnt/c); set history.dir to a place on a Linux "
                           "file system, such as a Docker volume or your home directory in WSL2",
                           *dir);
    return true;
}

bool tb_granted_dirs_confine(const char *dir, tb_err_t *err) {
    /* Each of the two inside it may be a link to another volume. */
    const char *const dirs[] = {note(&state.history, dir, ""),
                                note(&state.conversations, dir, "/" TB_CONVERSATIONS_DIR),
                                note(&state.clients, dir, "/" TB_CLIENTS_DIR), NULL};
    return tb_sandbox_enter_with_files(dirs, err) && check_landlock(dirs, err);
}
