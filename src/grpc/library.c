#include "grpc/library.h"

#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <grpc/support/log.h>
#include <pthread.h>
#include <signal.h>
#include <unistd.h>

/* After this many callbacks in a row, the loop first looks at its other sockets. */
#define CALLBACKS_MAX 4096
#define HEADERS_MAX (32 * TB_KIB)

/* What the queue's thread writes to the pipe. */
typedef struct {
    tb_grpc_op_t *op;
    intptr_t ok;
} completion_t;

/* Set before that thread starts, and never changed. */
static grpc_completion_queue *queue;
static int pipe_ends[2];

/* Only the loop uses these. */
static tb_list_t finished;
static struct event *end_of_round;

/* ---- On the library's threads ---- */

static void *wait_on_queue(void *unused) {
    for (;;) {
        const grpc_event event =
            grpc_completion_queue_next(queue, gpr_inf_future(GPR_CLOCK_MONOTONIC), NULL);
        const completion_t completion = {event.tag, event.success};
        if (event.type != GRPC_OP_COMPLETE || !tb_write_all(pipe_ends[1], TB_BYTES_OF(completion)))
            return unused;
    }
}

/* The library's other lines can quote a peer's headers, and so a token. */
static void log_only_failed_assertions(gpr_log_func_args *line) {
    if (tb_str_starts(tb_str(line->message), "assertion failed"))
        tb_log(TB_ERROR, "gRPC's library, %s:%d: %s", line->file, line->line, line->message);
}

/* ---- On the loop ---- */

static void run_finished(int fd, short what, void *unused) {
    (void)fd, (void)what, (void)unused;
    for (int i = 0; i < CALLBACKS_MAX && tb_list_first(&finished); i++) {
        tb_grpc_op_t *op = TB_OWNER(tb_list_first(&finished), tb_grpc_op_t, link);
        tb_list_remove(&op->link);
        op->is_pending = false;
        op->done(op, op->ok);
    }
    event_del(end_of_round);
    if (tb_list_first(&finished))
        event_add(end_of_round, &(struct timeval){0});
}

static void finish(tb_grpc_op_t *op, bool ok) {
    op->ok = ok;
    tb_list_append(&finished, &op->link);
    event_active(end_of_round, 0, 0);
}

static void read_completions(int fd, short what, void *unused) {
    (void)what, (void)unused;
    completion_t completions[256];
    const ssize_t len = read(fd, completions, sizeof completions);
    for (ssize_t i = 0; i < len / (ssize_t)sizeof(completion_t); i++)
        finish(completions[i].op, completions[i].ok);
}

void tb_grpc_op_begin(tb_grpc_op_t *op) {
    op->is_pending = true;
    grpc_completion_queue_thread_local_cache_init(queue);
}

void tb_grpc_op_begun(void) {
    void *op;
    int ok;
    if (grpc_completion_queue_thread_local_cache_flush(queue, &op, &ok))
        finish(op, ok);
}

void tb_grpc_start_batch(grpc_call *call, const grpc_op *batch, size_t count, tb_grpc_op_t *op) {
    tb_grpc_op_begin(op);
    if (grpc_call_start_batch(call, batch, count, op, NULL) != GRPC_CALL_OK)
        finish(op, false);
    tb_grpc_op_begun();
}

void tb_grpc_op_defer(tb_grpc_op_t *op) {
    if (op->is_pending)
        return;
    op->is_pending = true;
    finish(op, true);
}

/* ---- Starting ---- */

static bool start_threads(void) {
    gpr_set_log_function(log_only_failed_assertions);
    grpc_init();
    queue = grpc_completion_queue_create_for_next(NULL);
    /* The library has a pool of threads for as long as any channel exists. This channel is never
     * destroyed, so that the pool is not stopped and started again between two connections. */
    static grpc_channel *anchor;
    anchor = grpc_lame_client_channel_create("", GRPC_STATUS_UNAVAILABLE, "");
    pthread_t thread;
    return anchor && (errno = pthread_create(&thread, NULL, wait_on_queue, NULL)) == 0;
}

void tb_grpc_start(void) {
    if (queue)
        return;
    /* The threads inherit this mask, so signals stay with the loop. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (pipe2(pipe_ends, O_CLOEXEC) != 0 || !start_threads())
        tb_die("cannot start gRPC: %s; raise the limits on open files and processes",
               strerror(errno));
    pthread_sigmask(SIG_SETMASK, &before, NULL);

    tb_list_init(&finished);
    end_of_round = tb_loop_event(-1, 0, run_finished, NULL);
    event_add(tb_loop_event(pipe_ends[0], EV_READ | EV_PERSIST, read_completions, NULL), NULL);
}

grpc_completion_queue *tb_grpc_queue(void) {
    return queue;
}

/* ---- Settings and headers ---- */

void tb_grpc_args_add_number(tb_grpc_args_t *args, const char *key, size_t value) {
    args->items[args->count++] =
        (grpc_arg){.type = GRPC_ARG_INTEGER, .key = (char *)key, .value.integer = (int)value};
}

tb_grpc_args_t tb_grpc_args(tb_ms_t keepalive, size_t message_max) {
    tb_grpc_args_t args = {0};
    tb_grpc_args_add_number(&args, GRPC_ARG_MAX_RECEIVE_MESSAGE_LENGTH, message_max);
    tb_grpc_args_add_number(&args, GRPC_ARG_MAX_METADATA_SIZE, HEADERS_MAX);
    tb_grpc_args_add_number(&args, GRPC_ARG_KEEPALIVE_TIME_MS, (size_t)keepalive);
    tb_grpc_args_add_number(&args, GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 2 * (size_t)keepalive);
    tb_grpc_args_add_number(&args, GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
    tb_grpc_args_add_number(&args, GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
    /* Probing the bandwidth would cost a ping for every few deltas, and would let a peer send far
     * more of a call that nobody has looked at yet. */
    tb_grpc_args_add_number(&args, GRPC_ARG_HTTP2_BDP_PROBE, 0);
    tb_grpc_args_add_number(&args, GRPC_ARG_ENABLE_CHANNELZ, 0);
    /* See message.h. */
    tb_grpc_args_add_number(&args, GRPC_ARG_ENABLE_PER_MESSAGE_DECOMPRESSION, 0);
    return args;
}

tb_str_t tb_grpc_header(const grpc_metadata_array *headers, const char *name) {
    for (size_t i = 0; i < headers->count; i++)
        if (tb_str_is(tb_grpc_slice_str(&headers->metadata[i].key), name))
            return tb_grpc_slice_str(&headers->metadata[i].value);
    return TB_STR("");
}
