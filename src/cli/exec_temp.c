#include "cli/exec_temp.h"

#include "core/file.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define POLL_MS 1000

/* Else a pipe that the command has closed would stay open. */
static void close_all_files(void) {
    DIR *list = opendir("/proc/self/fd");
    for (const struct dirent *entry; list && (entry = readdir(list));) {
        const int fd = (int)strtol(entry->d_name, NULL, 10);
        if (fd != dirfd(list))
            close(fd);
    }
    if (list)
        closedir(list);
}

/* A kernel before 5.3 has no pidfd, and poll then only sleeps. */
static void await_exit(pid_t pid) {
    struct pollfd process = {.fd = (int)syscall(SYS_pidfd_open, pid, 0), .events = POLLIN};
    while (kill(pid, 0) == 0 || errno == EPERM)
        if (poll(&process, 1, POLL_MS) > 0)
            return;
}

static void remove_dir(const char *dir) {
    DIR *list = opendir(dir);
    for (const struct dirent *entry; list && (entry = readdir(list));)
        unlinkat(dirfd(list), entry->d_name, 0);
    if (list)
        closedir(list);
    rmdir(dir);
}

/* Forks twice, so that the command has no child that it did not start. */
static bool start_remover(const char *dir) {
    const pid_t command = getpid(), child = fork();
    if (child == 0) {
        setsid();
        close_all_files();
        const pid_t remover = fork();
        if (remover == 0) {
            await_exit(command);
            remove_dir(dir);
        }
        _exit(remover < 0);
    }
    int status = 0; /* Stays so if SIGCHLD is ignored. */
    if (child > 0)
        waitpid(child, &status, 0);
    return child > 0 && status == 0;
}

static char made_dir[PATH_MAX];

const char *tb_exec_temp_dir(void) {
    return made_dir[0] ? made_dir : NULL;
}

static const char *private_dir(tb_pool_t *pool, tb_err_t *err) {
    char *dir = made_dir;
    if (dir[0])
        return dir;
    const char *parent = getenv("TMPDIR");
    if (!parent || parent[0] != '/' || strchr(parent, ':')) /* It has to fit in PATH. */
        parent = "/tmp";
    tb_str_copy(dir, sizeof made_dir, tb_pool_printf(pool, "%s/tightbeam-exec.XXXXXX", parent));
    if (!mkdtemp(dir)) {
        tb_err_set(err, "cannot make a directory in %s: %s; set TMPDIR to another place", parent,
                   strerror(errno));
        return NULL;
    }
    if (start_remover(dir))
        return dir;
    rmdir(dir);
    tb_err_set(err, "cannot start a process; check the limit on processes");
    return NULL;
}

const char *tb_exec_temp_write(tb_pool_t *pool, const char *name, tb_str_t content, tb_err_t *err) {
    const char *dir = private_dir(pool, err);
    if (!dir)
        return NULL;
    const char *path = tb_pool_printf(pool, "%s/%s", dir, name).ptr;
    if (tb_file_write(path, O_CREAT | O_EXCL, content, false))
        return path;
    tb_err_set(err, "cannot write %s: %s; set TMPDIR to another place", path, strerror(errno));
    return NULL;
}
