#include "core/socket.h"

#include "core/file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static bool connect_to(int fd, const struct sockaddr_un *address) {
    return connect(fd, (const struct sockaddr *)address, sizeof *address) == 0;
}

static bool listen_at(int fd, const struct sockaddr_un *address) {
    unlink(address->sun_path);
    const mode_t before = umask(0177);
    const bool bound = bind(fd, (const struct sockaddr *)address, sizeof *address) == 0;
    umask(before);
    return bound && listen(fd, SOMAXCONN) == 0 && fcntl(fd, F_SETFL, O_NONBLOCK) == 0;
}

static int open_unix(const char *path, bool (*attach)(int, const struct sockaddr_un *)) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int dir = -1, fd = -1;
    if (!tb_str_copy(address.sun_path, sizeof address.sun_path, tb_str(path))) {
        /* A descriptor gives the directory a short name. */
        char parent[PATH_MAX];
        tb_path_parent(parent, path);
        dir = open(parent, O_PATH | O_DIRECTORY | O_CLOEXEC);
        if (dir < 0)
            return -1;
        if (snprintf(address.sun_path, sizeof address.sun_path, "/proc/self/fd/%d/%s", dir,
                     basename(path)) >= (int)sizeof address.sun_path) {
            errno = ENAMETOOLONG;
            goto done;
        }
    }
    fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd >= 0 && !attach(fd, &address)) {
        tb_close(fd);
        fd = -1;
    }
done:
    tb_close(dir);
    return fd;
}

int tb_socket_connect(const char *path) {
    return open_unix(path, connect_to);
}

int tb_socket_listen(const char *path) {
    return open_unix(path, listen_at);
}

bool tb_socket_pair(int ends[2]) {
    return socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0;
}

static bool check_path(const char *path, tb_err_t *err) {
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    if (!tb_dir_make(parent, err))
        return false;
    struct stat status;
    if (lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode))
        return tb_fail(err, "a file that is no socket is in the way");
    const int fd = tb_socket_connect(path);
    tb_close(fd);
    if (fd >= 0 || access(parent, W_OK) != 0)
        return tb_fail(err, "%s", strerror(fd >= 0 ? EADDRINUSE : errno));
    return true;
}

static int bind_to(const struct addrinfo *address) {
    const int fd = socket(address->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
        bind(fd, address->ai_addr, address->ai_addrlen) == 0)
        return fd;
    tb_close(fd);
    return -1;
}

/* Returns a socket that is bound to the first usable address of HOST:PORT, or -1. */
static int bind_port(char *host, tb_err_t *err) {
    char *port = strrchr(host, ':');
    if (*host == '[') {
        host++;
        port[-1] = '\0';
    }
    *port++ = '\0';
    struct addrinfo *found;
    const int error =
        getaddrinfo(host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (error) {
        tb_err_set(err, "%s", gai_strerror(error));
        return -1;
    }
    /* One usable address is enough, since a machine may lack IPv6; but none may be taken. */
    int first = -1, cause = EADDRNOTAVAIL;
    for (const struct addrinfo *each = found; each && cause != EADDRINUSE; each = each->ai_next) {
        const int fd = bind_to(each);
        if (fd < 0)
            cause = errno;
        else if (first < 0)
            first = fd;
        else
            tb_close(fd);
    }
    freeaddrinfo(found);
    if (first >= 0 && cause != EADDRINUSE)
        return first;
    tb_close(first);
    tb_err_set(err, "%s", strerror(cause));
    return -1;
}

bool tb_socket_check_free(const tb_address_t *address, tb_err_t *err) {
    char place[PATH_MAX];
    tb_str_copy(place, sizeof place, address->place);
    if (address->is_unix)
        return check_path(place, err);
    const int fd = bind_port(place, err);
    tb_close(fd);
    return fd >= 0;
}

int tb_socket_serve(const tb_address_t *address, tb_err_t *err) {
    char place[PATH_MAX];
    tb_str_copy(place, sizeof place, address->place);
    int fd = -1;
    if (address->is_unix ? !check_path(place, err) : (fd = bind_port(place, err)) < 0)
        return -1;
    if (address->is_unix ? (fd = tb_socket_listen(place)) >= 0 : listen(fd, SOMAXCONN) == 0)
        return fd;
    tb_err_set(err, "%s", strerror(errno));
    tb_close(fd);
    return -1;
}
