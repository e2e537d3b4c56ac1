#include "grpc/queue.h"

#include "core/log.h"
#include "core/loop.h"
#include "core/str.h"

#include <grpc/support/log.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define STOP_LIMIT (5 * TB_SECOND)

static struct {
    grpc_completion_queue *queue;
    pthread_t thread;
    int wake_fd;
    struct event *wake;
    size_t under_way;
    pthread_mutex_t lock; /* Guards `completed`, all that the two threads share. */
    tb_list_t completed;
} state = {.lock = PTHREAD_MUTEX_INITIALIZER};

static void *collect(void *unused) {
    for (;;) {
        const grpc_event event =
            grpc_completion_queue_next(state.queue, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
        if (event.type != GRPC_OP_COMPLETE)
            return unused;
        tb_op_t *op = event.tag;
        pthread_mutex_lock(&state.lock);
        const bool first = !tb_list_first(&state.completed);
        op->ok = event.success;
        tb_list_append(&state.completed, &op->link);
        pthread_mutex_unlock(&state.lock);
        if (first)
            eventfd_write(state.wake_fd, 1);
    }
}

/* Takes only what has completed so far, so that a busy stream cannot starve the loop. */
static void handle_completed(int fd, short what, void *unused) {
    (void)what, (void)unused;
    eventfd_t count;
    eventfd_read(fd, &count);
    tb_list_t batch;
    tb_list_init(&batch);
    pthread_mutex_lock(&state.lock);
    TB_LIST_EACH (link, &state.completed) {
        tb_list_remove(link);
        tb_list_append(&batch, link);
    }
    pthread_mutex_unlock(&state.lock);
    TB_LIST_EACH (link, &batch) {
        tb_list_remove(link);
        tb_op_t *op = TB_OWNER(link, tb_op_t, link);
        tb_op_done_t *done = op->done;
        op->done = NULL;
        state.under_way--;
        done(op, op->ok);
    }
}

static void log_from_grpc(gpr_log_func_args *args) {
    const tb_str_t message = tb_str(args->message);
    /* After this gRPC never accepts another connection, so only a new worker can. */
    if (tb_str_starts(message, "Failed accept4"))
        tb_die("cannot accept connections (%s); raise the limit on open files", args->message);
    /* What else it calls an error is a peer's doing, such as a failed handshake. */
    const bool is_fatal = strcasestr(args->message, "assertion failed") != NULL;
    tb_log(is_fatal ? TB_ERROR : TB_DEBUG, "gRPC: %s", args->message);
}

void tb_queue_start(void) {
    /* The threads that start here inherit this mask, so signals do not interrupt them. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    gpr_set_log_function(log_from_grpc);
    grpc_init();
    state.queue = grpc_completion_queue_create_for_next(NULL);
    tb_list_init(&state.completed);
    state.wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (state.wake_fd < 0 || pthread_create(&state.thread, NULL, collect, NULL) != 0)
        tb_die("cannot start gRPC's thread; check the limits on processes and open files");
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    state.wake = tb_loop_event(state.wake_fd, EV_READ | EV_PERSIST, handle_completed, NULL);
    event_add(state.wake, NULL);
}

grpc_completion_queue *tb_queue(void) {
    return state.queue;
}

void *tb_queue_tag(tb_op_t *op, tb_op_done_t *done) {
    op->done = done;
    state.under_way++;
    return op;
}

void tb_queue_wait(bool (*finished)(void), tb_ms_t limit) {
    const tb_ms_t deadline = tb_clock_now() + limit;
    for (tb_ms_t left; !finished() && (left = deadline - tb_clock_now()) > 0;)
        if (poll(&(struct pollfd){.fd = state.wake_fd, .events = POLLIN}, 1, (int)left) > 0)
            handle_completed(state.wake_fd, EV_READ, NULL);
}

static bool is_idle(void) {
    return state.under_way == 0;
}

void tb_queue_stop(void) {
    tb_queue_wait(is_idle, STOP_LIMIT);
    if (!is_idle())
        tb_die("gRPC did not stop within %g s", TB_SECONDS(STOP_LIMIT));
    grpc_completion_queue_shutdown(state.queue);
    pthread_join(state.thread, NULL);
    grpc_completion_queue_destroy(state.queue);
    event_free(state.wake);
    close(state.wake_fd);
    grpc_shutdown_blocking();
}
