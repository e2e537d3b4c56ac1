#include "trace/exporter.h"

#include "core/crypto.h"
#include "core/log_limiter.h"
#include "core/loop.h"
#include "trace/collector.h"
#include "trace/drops.h"
#include "trace/otlp.h"

#include <stdlib.h>

#define BATCH_MAX 256 /* Even the largest spans then stay within a collector's usual 4 MiB. */
#define BATCH_DELAY 200
#define ATTEMPTS_MAX 6
#define RETRY_FIRST TB_SECOND
#define RETRY_LONGEST (16 * TB_SECOND)
#define RETRY_AFTER_MAX (300 * TB_SECOND)

static struct {
    void (*done)(tb_span_counts_t counts);
    void (*give_back)(tb_str_t span);
    tb_str_t spans[TB_SPANS_WAITING_MAX]; /* The oldest first. Each is allocated. */
    size_t count;
    size_t batch; /* How many of the oldest are being sent, or wait for a retry. */
    unsigned attempts;
    tb_ms_t backoff;
    tb_ms_t not_before; /* As the collector has asked. */
    tb_ms_t next_warning;
    tb_timer_t *next_request;
    bool is_sending, is_hurried;
} queue;

static void request_in(tb_ms_t delay) {
    const tb_ms_t asked = queue.not_before - tb_clock_now();
    tb_timer_set(queue.next_request, asked > delay ? asked : delay);
}

static void plan_next_batch(void) {
    if (queue.count == 0 || queue.batch > 0)
        return;
    if (queue.is_hurried || queue.count >= BATCH_MAX)
        request_in(0);
    else if (!tb_timer_is_set(queue.next_request))
        request_in(BATCH_DELAY);
}

/* Ends the batch by removing the oldest `count` spans, of which `dropped` have not arrived. */
static void remove_spans(size_t count, size_t dropped, const char *cause) {
    for (size_t i = 0; i < count; i++)
        free((char *)queue.spans[i].ptr);
    queue.count -= count;
    memmove(queue.spans, queue.spans + count, queue.count * sizeof *queue.spans);
    queue.batch = queue.attempts = 0;
    queue.backoff = 0;
    tb_span_drops_note(dropped, cause);
    plan_next_batch();
    queue.done((tb_span_counts_t){.exported = count - dropped, .dropped = dropped});
}

void tb_exporter_drop_all(const char *cause) {
    remove_spans(queue.count, queue.count, cause);
}

static void retry_later(const char *cause) {
    if (tb_clock_now() >= queue.next_warning) {
        queue.next_warning = tb_clock_now() + TB_LOG_PERIOD;
        tb_log(TB_WARN, "will try again to send spans: %s", cause);
    }
    /* The random part keeps instances from all coming back at one moment. */
    queue.backoff = tb_backoff(queue.backoff, RETRY_FIRST, RETRY_LONGEST);
    request_in(queue.backoff - (tb_ms_t)(tb_random_number() % (uint64_t)(queue.backoff / 2)));
}

static void on_result(const tb_collector_result_t *result) {
    queue.is_sending = false;
    if (result->may_retry)
        queue.not_before =
            tb_clock_now() +
            (result->retry_after < RETRY_AFTER_MAX ? result->retry_after : RETRY_AFTER_MAX);
    if (result->is_accepted)
        remove_spans(queue.batch,
                     result->rejected_spans < queue.batch ? result->rejected_spans : queue.batch,
                     result->cause.text);
    else if (queue.is_hurried)
        tb_exporter_drop_all(result->cause.text);
    else if (result->may_retry && queue.attempts < ATTEMPTS_MAX)
        retry_later(result->cause.text);
    else
        remove_spans(queue.batch, queue.batch, result->cause.text);
}

static void give_all_back(void) {
    for (size_t i = 0; i < queue.count; i++) {
        queue.give_back(queue.spans[i]);
        free((char *)queue.spans[i].ptr);
    }
    queue.count = queue.batch = 0;
}

static void send_batch(void *unused) {
    (void)unused;
    /* In a stop, no other worker would follow. */
    if (!queue.is_hurried && tb_collector_is_outdated()) {
        give_all_back();
        return;
    }
    queue.batch = queue.batch > 0 ? queue.batch : queue.count < BATCH_MAX ? queue.count : BATCH_MAX;
    queue.attempts++;
    tb_buf_t body = {0};
    tb_otlp_put_request(&body, queue.spans, queue.batch);
    tb_err_t err;
    queue.is_sending = tb_collector_send(&body, on_result, &err);
    tb_buf_free(&body);
    if (!queue.is_sending)
        remove_spans(queue.batch, queue.batch, err.text);
}

void tb_exporter_init(void (*done)(tb_span_counts_t counts), void (*give_back)(tb_str_t span)) {
    queue.done = done;
    queue.give_back = give_back;
    queue.next_request = tb_timer_new(send_batch, NULL);
}

size_t tb_exporter_waiting(void) {
    return queue.count;
}

void tb_exporter_add(tb_str_t span) {
    queue.spans[queue.count++] =
        (tb_str_t){memcpy(tb_alloc(span.len), span.ptr, span.len), span.len};
    plan_next_batch();
}

void tb_exporter_hurry(void) {
    queue.is_hurried = true;
    if (queue.count > 0 && !queue.is_sending)
        request_in(0);
}
