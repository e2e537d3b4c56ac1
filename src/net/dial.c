#include "net/dial.h"

#include "core/file.h"
#include "core/loop.h"
#include "core/socket.h"

#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#define LOOKUP_SECONDS 30
#define ATTEMPT_SECONDS 5

typedef struct {
    int error; /* Of getaddrinfo. */
    size_t count;
    struct {
        struct sockaddr_storage address;
        socklen_t len;
    } items[8];
} found_t;

typedef struct {
    tb_host_port_t name;
    int fd;
} lookup_t;

struct tb_dial {
    tb_dialled_t *done;
    void *ctx;
    found_t found;
    size_t tried;
    /* The socket that is connecting, or the one on which the look-up's thread answers; or -1. */
    int fd;
    struct event *event;
    int cause;
};

static void look_up(const tb_host_port_t *name, int flags, found_t *found) {
    const struct addrinfo hints = {.ai_flags = flags, .ai_socktype = SOCK_STREAM};
    struct addrinfo *list;
    if ((found->error = getaddrinfo(name->host, name->port, &hints, &list)))
        return;
    for (const struct addrinfo *each = list; each && found->count < TB_COUNT(found->items);
         each = each->ai_next) {
        memcpy(&found->items[found->count].address, each->ai_addr, each->ai_addrlen);
        found->items[found->count++].len = each->ai_addrlen;
    }
    freeaddrinfo(list);
}

/* The thread shares no memory with the dial, which may be cancelled before the resolver answers. */
static void *look_up_in_thread(void *arg) {
    lookup_t *lookup = arg;
    found_t found = {0};
    look_up(&lookup->name, 0, &found);
    const int fd = lookup->fd;
    free(lookup);
    send(fd, &found, sizeof found, MSG_NOSIGNAL);
    close(fd);
    return NULL;
}

static void stop_waiting(tb_dial_t *dial) {
    if (dial->event)
        event_free(dial->event);
    dial->event = NULL;
    tb_close(dial->fd);
    dial->fd = -1;
}

static void await(tb_dial_t *dial, short what, int seconds, event_callback_fn callback) {
    dial->event = tb_loop_event(dial->fd, what, callback, dial);
    event_add(dial->event, &(struct timeval){.tv_sec = seconds});
}

void tb_dial_cancel(tb_dial_t *dial) {
    if (dial)
        stop_waiting(dial);
    free(dial);
}

static void finish(tb_dial_t *dial, int fd, const char *cause) {
    tb_dialled_t *done = dial->done;
    void *ctx = dial->ctx;
    tb_dial_cancel(dial);
    done(ctx, fd, cause);
}

static void on_attempt(int fd, short what, void *arg);

static void try_next(int unused, short what, void *arg) {
    (void)unused, (void)what;
    tb_dial_t *dial = arg;
    while (dial->tried < dial->found.count) {
        stop_waiting(dial);
        const struct sockaddr *address = (void *)&dial->found.items[dial->tried].address;
        const socklen_t len = dial->found.items[dial->tried++].len;
        dial->fd = socket(address->sa_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
        if (dial->fd >= 0 && (connect(dial->fd, address, len) == 0 || errno == EINPROGRESS)) {
            await(dial, EV_WRITE, ATTEMPT_SECONDS, on_attempt);
            return;
        }
        dial->cause = errno;
    }
    finish(dial, -1, dial->found.error ? gai_strerror(dial->found.error) : strerror(dial->cause));
}

static void on_attempt(int fd, short what, void *arg) {
    tb_dial_t *dial = arg;
    dial->cause = ETIMEDOUT;
    if (what & EV_WRITE)
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &dial->cause, &(socklen_t){sizeof dial->cause});
    if (dial->cause) {
        try_next(-1, 0, dial);
        return;
    }
    dial->fd = -1;
    finish(dial, fd, NULL);
}

static void on_looked_up(int fd, short what, void *arg) {
    tb_dial_t *dial = arg;
    if (!(what & EV_READ) ||
        recv(fd, &dial->found, sizeof dial->found, MSG_WAITALL) != sizeof dial->found)
        dial->found = (found_t){.error = EAI_AGAIN};
    try_next(-1, 0, dial);
}

static bool start_lookup(tb_dial_t *dial, const tb_host_port_t *name) {
    int ends[2];
    if (!tb_socket_pair(ends))
        return false;
    lookup_t *lookup = tb_alloc(sizeof *lookup);
    *lookup = (lookup_t){*name, ends[1]};
    dial->fd = ends[0];
    /* The thread inherits this mask, so signals stay with the loop. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    const bool has_started = pthread_create(&thread, NULL, look_up_in_thread, lookup) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (has_started) {
        pthread_detach(thread);
        await(dial, EV_READ, LOOKUP_SECONDS, on_looked_up);
    } else {
        close(ends[1]);
        free(lookup);
    }
    return has_started;
}

tb_dial_t *tb_dial_start(const tb_address_t *address, tb_dialled_t *done, void *ctx) {
    tb_dial_t *dial = tb_alloc(sizeof *dial);
    *dial = (tb_dial_t){.done = done, .ctx = ctx, .fd = -1};
    if (address->is_unix) {
        struct sockaddr_un *path = (void *)&dial->found.items[dial->found.count++].address;
        path->sun_family = AF_UNIX;
        tb_str_copy(path->sun_path, sizeof path->sun_path, address->place);
        dial->found.items[0].len = sizeof *path;
    } else {
        const tb_host_port_t name = tb_address_split(address);
        look_up(&name, AI_NUMERICHOST, &dial->found);
        if (dial->found.error && start_lookup(dial, &name))
            return dial;
    }
    await(dial, 0, 0, try_next);
    return dial;
}
