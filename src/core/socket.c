#include "core/socket.h"

#include "core/crypto.h"
#include "core/file.h"

#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <linux/tcp.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

static bool connect_to(int fd, const struct sockaddr_un *address) {
    return connect(fd, (const struct sockaddr *)address, sizeof *address) == 0;
}

static bool connect_with_name(int fd, const struct sockaddr_un *address) {
    struct sockaddr_un own = {.sun_family = AF_UNIX};
    snprintf(own.sun_path + 1, sizeof own.sun_path - 1, "%016" PRIx64, tb_random_number());
    return bind(fd, (const struct sockaddr *)&own, sizeof own) == 0 && connect_to(fd, address);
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
        /* The path is too long for a socket address. Reach its directory through /proc/self/fd. */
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

int tb_socket_connect_unix(const char *path) {
    return open_unix(path, connect_to);
}

int tb_socket_connect_unix_named(const char *path) {
    return open_unix(path, connect_with_name);
}

int tb_socket_listen_unix(const char *path) {
    return open_unix(path, listen_at);
}

bool tb_socket_pair(int ends[2]) {
    return socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) == 0;
}

bool tb_socket_is_sending(int fd) {
    struct tcp_info state = {0};
    return getsockopt(fd, IPPROTO_TCP, TCP_INFO, &state, &(socklen_t){sizeof state}) == 0 &&
           (state.tcpi_unacked > 0 || state.tcpi_notsent_bytes > 0);
}

void tb_socket_remove_dead(tb_str_t path) {
    char text[PATH_MAX];
    tb_str_copy(text, sizeof text, path);
    struct stat status;
    if (lstat(text, &status) != 0 || !S_ISSOCK(status.st_mode))
        return;
    const int fd = tb_socket_connect_unix(text);
    if (fd < 0 && errno == ECONNREFUSED)
        unlink(text);
    tb_close(fd);
}

static bool prepare_socket_path(const char *path, tb_err_t *err) {
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    if (!tb_dir_make(parent, err))
        return false;
    struct stat status;
    if (lstat(path, &status) == 0 && !S_ISSOCK(status.st_mode))
        return tb_fail(err, "a file that is no socket is in the way");
    const int fd = tb_socket_connect_unix(path);
    tb_close(fd);
    if (fd >= 0 || access(parent, W_OK) != 0)
        return tb_fail(err, "%s", strerror(fd >= 0 ? EADDRINUSE : errno));
    return true;
}

static int listen_on(const struct sockaddr *address, socklen_t len) {
    const int fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd >= 0 && address->sa_family == AF_INET6)
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &(int){0}, sizeof(int));
    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)) == 0 &&
        bind(fd, address, len) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    tb_close(fd);
    return -1;
}

static bool is_repeated(const struct addrinfo *first, const struct addrinfo *address) {
    for (; first != address; first = first->ai_next)
        if (first->ai_addrlen == address->ai_addrlen &&
            memcmp(first->ai_addr, address->ai_addr, address->ai_addrlen) == 0)
            return true;
    return false;
}

/* One usable address is enough, since the machine may lack IPv6. But if any address of the host is
 * in use, that is an error. */
static size_t listen_on_host(const char *host, const char *port, int *fds, size_t max,
                             tb_err_t *err) {
    struct addrinfo *found;
    const int error =
        getaddrinfo(host, port, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (error) {
        tb_err_set(err, "%s", gai_strerror(error));
        return 0;
    }
    size_t count = 0;
    int cause = EADDRNOTAVAIL;
    for (const struct addrinfo *each = found; each && count < max && cause != EADDRINUSE;
         each = each->ai_next) {
        if (is_repeated(found, each))
            continue;
        if ((fds[count] = listen_on(each->ai_addr, each->ai_addrlen)) >= 0)
            count++;
        else
            cause = errno;
    }
    freeaddrinfo(found);
    while (cause == EADDRINUSE && count > 0)
        close(fds[--count]);
    if (count == 0)
        tb_err_set(err, "%s", strerror(cause));
    errno = cause;
    return count;
}

size_t tb_socket_listen_all(const tb_address_t *address, int *fds, size_t max, tb_err_t *err) {
    if (address->is_unix) {
        char path[PATH_MAX];
        tb_str_copy(path, sizeof path, address->place);
        return prepare_socket_path(path, err) &&
               ((*fds = tb_socket_listen_unix(path)) >= 0 || tb_fail(err, "%s", strerror(errno)));
    }
    const tb_host_port_t name = tb_address_split(address);
    if (strcmp(name.host, "0.0.0.0") != 0 && strcmp(name.host, "::") != 0)
        return listen_on_host(name.host, name.port, fds, max, err);
    return listen_on_host("::", name.port, fds, 1, err) ||
           (errno != EADDRINUSE && listen_on_host("0.0.0.0", name.port, fds, 1, err));
}

int tb_socket_listen_one(const tb_address_t *address, tb_err_t *err) {
    int fd;
    return tb_socket_listen_all(address, &fd, 1, err) ? fd : -1;
}

void tb_socket_peer_host(int fd, char *out, size_t size) {
    struct sockaddr_storage peer = {0};
    socklen_t len = sizeof peer;
    const bool is_known = getpeername(fd, (struct sockaddr *)&peer, &len) == 0;
    if (is_known && peer.ss_family == AF_INET)
        inet_ntop(AF_INET, &((struct sockaddr_in *)&peer)->sin_addr, out, (socklen_t)size);
    else if (is_known && peer.ss_family == AF_INET6)
        inet_ntop(AF_INET6, &((struct sockaddr_in6 *)&peer)->sin6_addr, out, (socklen_t)size);
    else
        tb_str_copy(out, size, TB_STR("(local)"));
}
