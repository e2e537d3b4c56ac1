#include "trace/worker.h"

#include "core/guard.h"
#include "core/loop.h"
#include "trace/collector.h"
#include "trace/drops.h"
#include "trace/exporter.h"

#define FLUSH_LIMIT (3 * TB_SECOND)

static struct {
    tb_ipc_t *server;
    size_t orphans; /* Waiting spans of an earlier server, which this one did not count. */
    bool is_outdated;
    tb_timer_t *stop_deadline; /* NULL until the stop. */
} state;

/* The link ends only once the server's last span has been read. */
static void stop_if_flushed(void) {
    if ((state.stop_deadline || state.is_outdated) && !state.server && tb_exporter_waiting() == 0)
        tb_loop_stop();
}

static void report(tb_span_counts_t counts) {
    tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_SPANS_DONE, .body = TB_BYTES_OF(counts)});
}

static uint64_t without_orphans(uint64_t count) {
    const size_t orphans = count < state.orphans ? count : state.orphans;
    state.orphans -= orphans;
    return count - orphans;
}

static void on_spans_done(tb_span_counts_t counts) {
    counts.exported = without_orphans(counts.exported);
    counts.dropped = without_orphans(counts.dropped);
    report(counts);
    stop_if_flushed();
}

static void give_back(tb_str_t span) {
    state.is_outdated = true;
    tb_worker_ask_for_successor();
    if (state.server)
        tb_ipc_send(state.server, &(tb_ipc_msg_t){TB_IPC_SPAN_RETURNED, .body = span});
    else
        tb_loop_stop();
}

/* The server hangs up when it reads the answer, and by then it has every span back. */
static void on_spans_end(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    tb_ipc_send(state.server, &(tb_ipc_msg_t){.type = TB_IPC_SPANS_END});
}

static void on_span(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (state.is_outdated) {
        give_back(msg->body);
        return;
    }
    if (tb_exporter_waiting() < TB_SPANS_WAITING_MAX) {
        tb_exporter_add(msg->body);
        return;
    }
    tb_span_drops_note(1, "too many spans are waiting already; check the collector");
    report((tb_span_counts_t){.dropped = 1});
}

static void on_link_ended(void *unused, const char *broken_rule) {
    (void)unused;
    if (broken_rule)
        tb_die("the link to the server broke: %s", broken_rule);
    tb_ipc_close(state.server);
    state.server = NULL;
    state.orphans = tb_exporter_waiting();
    stop_if_flushed();
}

static void link_server(tb_worker_id_t peer, int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_SPAN] = {on_span, 1, TB_SPAN_SIZE_MAX},
        [TB_IPC_SPANS_END] = {.handle = on_spans_end},
    };
    (void)peer;
    on_link_ended(NULL, NULL);
    state.server = tb_ipc_open(fd, routes, on_link_ended, NULL);
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    tb_guard_memory(); /* It reads the collector's credentials. */
    tb_exporter_init(on_spans_done, give_back);
    return tb_collector_open(conf, err);
}

static void on_stop_deadline(void *unused) {
    (void)unused;
    tb_loop_stop();
}

static void drain(void) {
    if (state.stop_deadline)
        return;
    state.stop_deadline = tb_timer_new(on_stop_deadline, NULL);
    tb_timer_set(state.stop_deadline, FLUSH_LIMIT);
    tb_exporter_hurry();
    stop_if_flushed();
}

static void finish(void) {
    tb_collector_close();
    tb_exporter_drop_all("the collector did not take them before the stop");
    tb_span_drops_flush();
}

const tb_worker_t tb_trace_worker = {
    .name = "trace",
    .start = start,
    .confine = tb_collector_confine,
    .reload = tb_collector_configure,
    .link = link_server,
    .drain = drain,
    .finish = finish,
};
