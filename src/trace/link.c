#include "trace/link.h"

#include "core/loop.h"
#include "core/pool.h"
#include "process/ipc.h"
#include "trace/drops.h"
#include "trace/otlp.h"

static struct {
    tb_ipc_t *ipc;    /* NULL while the worker is down. */
    uint64_t waiting; /* Spans that the worker has been sent, and has not reported on. */
    tb_span_counts_t counts;
    /* The spans for the next worker, once this one gives spans back. Otherwise `pool` is NULL. */
    struct {
        tb_pool_t *pool;
        tb_str_t *spans;
        size_t count;
    } kept;
} worker;

static void drop(uint64_t count, const char *cause) {
    worker.counts.dropped += count;
    tb_span_drops_note(count, cause);
}

static void on_done(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_span_counts_t done;
    memcpy(&done, msg->body.ptr, sizeof done);
    const uint64_t count = done.exported + done.dropped;
    worker.waiting -= count < worker.waiting ? count : worker.waiting;
    worker.counts.exported += done.exported;
    worker.counts.dropped += done.dropped;
}

static void on_ended(void *unused, const char *broken_rule) {
    (void)unused;
    tb_ipc_close(worker.ipc);
    worker.ipc = NULL;
    drop(worker.waiting, broken_rule ? broken_rule : "the trace worker ended before it sent them");
    worker.waiting = 0;
}

static void send_span(tb_str_t span) {
    if (worker.waiting + worker.kept.count >= TB_SPANS_WAITING_MAX) {
        drop(1, TB_TEXT_OF(TB_SPANS_WAITING_MAX) " spans are waiting already; check the collector "
                                                 "and the trace worker");
    } else if (worker.kept.pool) {
        worker.kept.spans[worker.kept.count++] = tb_pool_copy(worker.kept.pool, span);
    } else if (!worker.ipc) {
        drop(1, "the trace worker is down");
    } else {
        tb_ipc_send(worker.ipc, &(tb_ipc_msg_t){TB_IPC_SPAN, .body = span});
        worker.waiting++;
    }
}

static void on_returned(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!worker.kept.pool) {
        worker.kept.pool = tb_pool_new();
        worker.kept.spans = TB_NEW(worker.kept.pool, tb_str_t, TB_SPANS_WAITING_MAX);
        tb_ipc_send(worker.ipc, &(tb_ipc_msg_t){.type = TB_IPC_SPANS_END});
    }
    worker.waiting -= worker.waiting > 0;
    send_span(msg->body);
}

static void on_all_returned(void *unused, const tb_ipc_msg_t *msg) {
    (void)msg;
    on_ended(unused, NULL);
}

static void send_kept_spans(void) {
    tb_pool_t *pool = worker.kept.pool;
    const size_t count = worker.kept.count;
    worker.kept.pool = NULL;
    worker.kept.count = 0;
    for (size_t i = 0; i < count; i++)
        send_span(worker.kept.spans[i]);
    tb_pool_free(pool);
}

void tb_trace_link_open(int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_SPANS_DONE] = {on_done, TB_ROUTE_OF(tb_span_counts_t)},
        [TB_IPC_SPAN_RETURNED] = {on_returned, 1, TB_SPAN_SIZE_MAX},
        [TB_IPC_SPANS_END] = {.handle = on_all_returned},
    };
    on_ended(NULL, NULL);
    worker.ipc = tb_ipc_open(fd, routes, on_ended, NULL);
    send_kept_spans();
}

void tb_trace_link_send(const tb_span_t *span) {
    tb_buf_t bytes = {0};
    tb_otlp_put_span(&bytes, span, tb_clock_utc());
    send_span(tb_buf_str(&bytes));
    tb_buf_free(&bytes);
}

tb_span_counts_t tb_trace_link_counts(void) {
    return worker.counts;
}

static bool has_sent_all(void) {
    return !tb_ipc_is_backed_up(worker.ipc);
}

void tb_trace_link_close(void) {
    tb_loop_run_until(has_sent_all, TB_SECOND);
    if (!has_sent_all())
        drop(worker.waiting, "the trace worker did not read them before the stop");
    tb_ipc_close(worker.ipc);
    worker.ipc = NULL;
    send_kept_spans(); /* With no worker, this counts them as dropped. */
    tb_span_drops_flush();
}
