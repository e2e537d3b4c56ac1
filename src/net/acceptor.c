#include "net/acceptor.h"

#include "conf/catalog.h"
#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#define ADDRESSES_MAX 8
#define PAUSE (TB_SECOND / 4)
/* Descriptors that connections may not take: an eighth of the limit, and at most this many. They
 * are for links to Jobs and workers, for a reload, and for the probes. */
#define RESERVE_MAX 256

struct tb_acceptor {
    tb_accepted_t *accepted;
    void *ctx;
    struct event *events[ADDRESSES_MAX];
    size_t count;
    tb_timer_t *pause;
    bool has_warned;
};

static int reserve_start = INT_MAX; /* The lowest descriptor of the reserve. */

static void resume(void *ctx) {
    const tb_acceptor_t *acceptor = ctx;
    for (size_t i = 0; i < acceptor->count; i++)
        event_add(acceptor->events[i], NULL);
}

static int find_reserve_start(void) {
    struct rlimit files;
    const int limit = getrlimit(RLIMIT_NOFILE, &files) == 0 && files.rlim_cur < INT_MAX
                          ? (int)files.rlim_cur
                          : INT_MAX;
    return limit - (limit / 8 < RESERVE_MAX ? limit / 8 : RESERVE_MAX);
}

bool tb_acceptor_is_reserved(int fd) {
    return fd >= reserve_start;
}

/* A gRPC or TLS connection needs a second descriptor at once. Without one to spare, the client is
 * better left waiting in the backlog. */
static int accept_with_one_to_spare(int listener) {
    const int first = fcntl(listener, F_DUPFD_CLOEXEC, 0);
    const int second = fcntl(listener, F_DUPFD_CLOEXEC, 0);
    tb_close(first);
    tb_close(second);
    if (second < 0 || tb_acceptor_is_reserved(second)) {
        errno = EMFILE;
        return -1;
    }
    return accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);
}

static void on_ready(int listener, short what, void *arg) {
    (void)what;
    tb_acceptor_t *acceptor = arg;
    const int fd = accept_with_one_to_spare(listener);
    if (fd >= 0) {
        acceptor->has_warned = false;
        acceptor->accepted(acceptor->ctx, fd);
    } else if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
        if (!acceptor->has_warned)
            tb_log(TB_WARN, "cannot accept connections (%s); raise the limit on open files",
                   strerror(errno));
        acceptor->has_warned = true;
        /* Trying again at once would spin. */
        for (size_t i = 0; i < acceptor->count; i++)
            event_del(acceptor->events[i]);
        tb_timer_set(acceptor->pause, PAUSE);
    }
}

mode_t tb_acceptor_usual_mode(void) {
    const mode_t mask = umask(0);
    umask(mask);
    return 0777 & ~mask;
}

tb_acceptor_t *tb_acceptor_open(const tb_address_t *address, mode_t mode, tb_accepted_t *accepted,
                                void *ctx, tb_err_t *err) {
    int fds[ADDRESSES_MAX];
    const size_t count = tb_socket_listen_all(address, fds, TB_COUNT(fds), err);
    if (count == 0)
        return NULL;
    reserve_start = find_reserve_start();
    tb_acceptor_t *acceptor = tb_alloc(sizeof *acceptor);
    *acceptor = (tb_acceptor_t){.accepted = accepted, .ctx = ctx, .count = count};
    if (address->is_unix) {
        char path[TB_PATH_SIZE];
        tb_str_copy(path, sizeof path, address->place);
        chmod(path, mode);
    }
    for (size_t i = 0; i < count; i++)
        acceptor->events[i] = tb_loop_event(fds[i], EV_READ | EV_PERSIST, on_ready, acceptor);
    acceptor->pause = tb_timer_new(resume, acceptor);
    resume(acceptor);
    return acceptor;
}

void tb_acceptor_take_waiting(const tb_acceptor_t *acceptor) {
    for (size_t i = 0; acceptor && i < acceptor->count; i++) {
        const int listener = event_get_fd(acceptor->events[i]);
        for (int left = SOMAXCONN, fd; left > 0 && (fd = accept_with_one_to_spare(listener)) >= 0;
             left--)
            acceptor->accepted(acceptor->ctx, fd);
    }
}

void tb_acceptor_close(tb_acceptor_t *acceptor) {
    if (!acceptor)
        return;
    for (size_t i = 0; i < acceptor->count; i++) {
        const int fd = event_get_fd(acceptor->events[i]);
        event_free(acceptor->events[i]);
        close(fd);
    }
    tb_timer_free(acceptor->pause);
    free(acceptor);
}
