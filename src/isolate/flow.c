#include "isolate/flow.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

struct tb_flow {
    struct event *readable, *writable;
    const tb_flow_handlers_t *handlers;
    void *ctx;
    size_t len, written;
    char bytes[16 * TB_KIB];
};

static bool has_failed(ssize_t result) {
    return result < 0 && errno != EAGAIN && errno != EINTR;
}

static void on_writable(int fd, short what, void *ctx) {
    (void)what;
    tb_flow_t *flow = ctx;
    const ssize_t count = write(fd, flow->bytes + flow->written, flow->len - flow->written);
    if (has_failed(count)) {
        flow->handlers->ended(flow->ctx, true);
        return;
    }
    if (count > 0)
        flow->written += (size_t)count;
    event_add(flow->written < flow->len ? flow->writable : flow->readable, NULL);
}

static void on_readable(int fd, short what, void *ctx) {
    (void)what;
    tb_flow_t *flow = ctx;
    const ssize_t count = read(fd, flow->bytes, sizeof flow->bytes);
    if (count == 0 || has_failed(count)) {
        flow->handlers->ended(flow->ctx, count < 0);
        return;
    }
    flow->len = count > 0 ? (size_t)count : 0;
    flow->written = 0;
    if (flow->handlers->saw)
        flow->handlers->saw(flow->ctx, flow->bytes, flow->len);
    on_writable(event_get_fd(flow->writable), EV_WRITE, flow);
}

tb_flow_t *tb_flow_new(int from, int to, const tb_flow_handlers_t *handlers, void *ctx) {
    tb_flow_t *flow = tb_alloc(sizeof *flow);
    flow->readable = tb_loop_event(from, EV_READ, on_readable, flow);
    flow->writable = tb_loop_event(to, EV_WRITE, on_writable, flow);
    flow->handlers = handlers;
    flow->ctx = ctx;
    event_add(flow->readable, NULL);
    return flow;
}

void tb_flow_free(tb_flow_t *flow) {
    if (!flow)
        return;
    event_free(flow->readable);
    event_free(flow->writable);
    free(flow);
}
