#include "process/lock.h"

#include "core/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOCK_FILE ".lock"

/* The workers share this lock, and take a moment to die after their master was killed. */
#define HISTORY_WAIT (2 * TB_SECOND)

/* Leaves errno as EWOULDBLOCK if another process holds the lock. */
static int lock_file(const char *path, tb_ms_t wait, tb_err_t *err) {
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    if (!tb_dir_make(parent, err))
        return -1;
    const int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0644);
    if (fd >= 0 && tb_file_lock(fd, wait))
        return fd;
    tb_err_set_errno(err, "cannot lock %s", path);
    tb_close(fd);
    return -1;
}

int tb_lock_pid_file(const char *path, tb_err_t *err) {
    const int fd = lock_file(path, 0, err);
    if (fd < 0 && errno == EWOULDBLOCK) {
        tb_err_set(err,
                   "another instance is running with the pid file %s; stop it, or give this one "
                   "another pid_file or TIGHTBEAM_PREFIX",
                   path);
        return -1;
    }
    if (fd >= 0 && ftruncate(fd, 0) == 0 && dprintf(fd, "%d\n", (int)getpid()) > 0)
        return fd;
    if (fd >= 0)
        tb_err_set_errno(err, "cannot write %s", path);
    tb_err_set(err, "%s; set pid_file to a place that this user can write", err->text);
    tb_close(fd);
    return -1;
}

pid_t tb_lock_holder(const char *pid_file) {
    char text[16];
    const long pid = tb_file_read_value(pid_file, text, sizeof text, &(tb_err_t){0})
                         ? strtol(text, NULL, 10)
                         : 0;
    return pid > 0 && pid <= INT_MAX ? (pid_t)pid : 0;
}

static int lock_directory(const char *dir, tb_ms_t wait, tb_err_t *err) {
    if (!tb_dir_make(dir, err))
        return -1;
    const int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0 && tb_file_lock(fd, wait))
        return fd;
    tb_err_set_errno(err, "cannot lock %s", dir);
    tb_close(fd);
    return -1;
}

static tb_history_lock_t *lock_history(const char *dir, tb_ms_t wait, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" LOCK_FILE, dir);
    const int dir_fd = lock_directory(dir, wait, err);
    const int file_fd = dir_fd < 0 ? -1 : lock_file(path, wait, err);
    if (file_fd >= 0) {
        tb_history_lock_t *lock = tb_alloc(sizeof *lock);
        *lock = (tb_history_lock_t){dir_fd, file_fd};
        return lock;
    }
    const int cause = errno;
    tb_close(dir_fd);
    if (cause == EWOULDBLOCK)
        tb_err_set(err, "another instance is writing to %s; stop it, or change history.dir", dir);
    else
        tb_err_set(err, "%s; set history.dir to a place that this user can write", err->text);
    errno = cause;
    return NULL;
}

tb_history_lock_t *tb_lock_history(const char *dir, tb_err_t *err) {
    return lock_history(dir, HISTORY_WAIT, err);
}

tb_history_lock_t *tb_lock_history_at_once(const char *dir, tb_err_t *err) {
    return lock_history(dir, 0, err);
}

void tb_lock_history_release(tb_history_lock_t *lock) {
    if (!lock)
        return;
    tb_close(lock->file_fd);
    tb_close(lock->dir_fd);
    free(lock);
}

bool tb_lock_history_restore(const tb_history_lock_t *lock) {
    struct stat held, named;
    if (fstat(lock->file_fd, &held) == 0 && fstatat(lock->dir_fd, LOCK_FILE, &named, 0) == 0 &&
        held.st_dev == named.st_dev && held.st_ino == named.st_ino)
        return false;
    const int fd = openat(lock->dir_fd, LOCK_FILE, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0644);
    const bool ok = fd >= 0 && tb_file_lock(fd, 0) && dup3(fd, lock->file_fd, O_CLOEXEC) >= 0;
    tb_close(fd);
    return ok;
}

static bool is_locked(const char *path) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    const bool is_held = fd >= 0 && flock(fd, LOCK_SH | LOCK_NB) != 0;
    tb_close(fd);
    return is_held;
}

bool tb_lock_history_was_used(const char *dir) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" LOCK_FILE, dir);
    return access(path, F_OK) == 0;
}

bool tb_lock_history_is_held(const char *dir) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" LOCK_FILE, dir);
    return is_locked(dir) || is_locked(path);
}

void tb_lock_history_describe(const tb_history_lock_t *lock, const tb_conf_t *conf) {
    tb_buf_t text = {0};
    tb_buf_printf(&text, "%s\n%s\n", conf->pid_file, conf->history.signing_key_file);
    if (pwrite(lock->file_fd, text.data, text.len, 0) != (ssize_t)text.len ||
        ftruncate(lock->file_fd, (off_t)text.len) != 0)
        tb_log(TB_INFO, "cannot write %s/.lock, so \"tightbeam repair\" may not find this instance",
               conf->history.dir);
    tb_buf_free(&text);
}

tb_history_user_t tb_lock_history_user(const char *dir) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" LOCK_FILE, dir);
    tb_history_user_t user = {0};
    tb_buf_t text = {0};
    if (tb_file_read(path, sizeof user, &text, &(tb_err_t){0})) {
        tb_str_t rest = tb_buf_str(&text), line;
        if (tb_str_take_until(&rest, '\n', &line))
            tb_str_copy(user.pid_file, sizeof user.pid_file, line);
        if (tb_str_take_until(&rest, '\n', &line))
            tb_str_copy(user.signing_key_file, sizeof user.signing_key_file, line);
    }
    tb_buf_free(&text);
    return user;
}
