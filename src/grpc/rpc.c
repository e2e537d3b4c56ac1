#include "grpc/call.h"

#include "core/log.h"

#include <stdlib.h>

#define UNREAD_MAX (256 * TB_MIB)
#define TOO_SLOW "the client took too long to send or to read"

static tb_list_t with_news = {{&with_news.ends, &with_news.ends}};
/* By deadline, since every wait is as long as any other. */
static tb_list_t waiting = {{&waiting.ends, &waiting.ends}};
static tb_timer_t *deadline_timer;
static size_t all_unread, call_count;

void tb_call_require(int result) {
    if (nghttp2_is_fatal(result))
        tb_die("HTTP/2 has failed (%s); raise the process's memory limit",
               nghttp2_strerror(result));
}

tb_rpc_t *tb_call_new(tb_connection_t *connection, int32_t id) {
    tb_rpc_t *rpc = tb_alloc(sizeof *rpc);
    rpc->connection = connection;
    rpc->id = id;
    rpc->is_server = connection->handlers->opened != NULL;
    rpc->message_max = TB_SMALL_MESSAGE_MAX;
    tb_list_append(&connection->calls, &rpc->link);
    rpc->rank = ++call_count;
    return rpc;
}

size_t tb_calls_count(void) {
    return call_count;
}

static void destroy(tb_rpc_t *rpc) {
    tb_list_remove(&rpc->news_link);
    tb_call_stop_waiting(rpc);
    tb_call_drop_input(rpc);
    tb_buf_free(&rpc->out);
    tb_buf_free(&rpc->detail);
    free(rpc);
    call_count--;
}

static void set_status(tb_rpc_t *rpc, grpc_status_code status, const char *detail) {
    rpc->status = status;
    rpc->detail.len = 0;
    tb_buf_puts(&rpc->detail, detail);
}

/* ---- News ---- */

void tb_call_note(tb_rpc_t *rpc) {
    if (!rpc->news_link.next)
        tb_list_append(&with_news, &rpc->news_link);
}

bool tb_calls_have_news(void) {
    return tb_list_first(&with_news) != NULL;
}

static void report_headers(tb_rpc_t *rpc) {
    rpc->has_new_headers = false;
    if (rpc->is_server && rpc->connection) {
        rpc->connection->handlers->opened(rpc->connection, rpc, &rpc->metadata);
        tb_metadata_clear(&rpc->metadata);
    } else if (!rpc->is_server && !rpc->given_up && rpc->handlers->confirmed) {
        rpc->handlers->confirmed(rpc->ctx);
    }
}

static void report(tb_rpc_t *rpc) {
    if (rpc->has_new_headers)
        report_headers(rpc);
    if (rpc->has_drained && rpc->connection && !rpc->given_up && !tb_rpc_busy(rpc) &&
        rpc->handlers->writable)
        rpc->handlers->writable(rpc->ctx);
    rpc->has_drained = false;
    tb_call_deliver(rpc);
    if (rpc->connection && rpc->status == GRPC_STATUS_OK)
        return;
    if (!rpc->given_up && rpc->handlers) {
        rpc->given_up = true;
        rpc->handlers->closed(rpc->ctx, rpc->status, tb_buf_str(&rpc->detail));
    }
    if (!rpc->connection)
        destroy(rpc);
}

void tb_calls_report(void) {
    for (tb_link_t *link; (link = tb_list_first(&with_news));) {
        tb_list_remove(link);
        report(TB_OWNER(link, tb_rpc_t, news_link));
    }
}

void tb_calls_silence(void) {
    TB_LIST_EACH (link, &with_news)
        TB_OWNER(link, tb_rpc_t, news_link)->given_up = true;
}

/* ---- Ends that the owner did not ask for ---- */

void tb_call_detach(tb_rpc_t *rpc, grpc_status_code status, const char *cause) {
    if (rpc->status == GRPC_STATUS_OK && (rpc->is_server || !rpc->peer_has_ended))
        set_status(rpc, rpc->is_server ? GRPC_STATUS_CANCELLED : status, cause);
    tb_metadata_clear(&rpc->metadata);
    tb_list_remove(&rpc->link);
    rpc->connection = NULL;
    tb_call_stop_waiting(rpc);
    tb_call_note(rpc);
}

void tb_call_abort(tb_rpc_t *rpc, grpc_status_code status, const char *cause) {
    set_status(rpc, status, cause);
    rpc->input_has_ended = true;
    tb_call_stop_waiting(rpc);
    tb_call_note(rpc);
    tb_call_cut(rpc);
}

static void on_deadline(void *unused) {
    (void)unused;
    for (tb_link_t *link; (link = tb_list_first(&waiting));) {
        tb_rpc_t *rpc = TB_OWNER(link, tb_rpc_t, waiting_link);
        const tb_ms_t left = rpc->deadline - tb_clock_now();
        if (left > 0) {
            tb_timer_set(deadline_timer, left);
            return;
        }
        tb_call_abort(rpc, GRPC_STATUS_DEADLINE_EXCEEDED, TOO_SLOW);
    }
}

void tb_call_stop_waiting(tb_rpc_t *rpc) {
    tb_list_remove(&rpc->waiting_link);
    all_unread -= rpc->unread;
    rpc->unread = 0;
}

void tb_call_await_client(tb_rpc_t *rpc) {
    if (!deadline_timer)
        deadline_timer = tb_timer_new(on_deadline, NULL);
    tb_call_stop_waiting(rpc);
    if (!tb_timer_is_set(deadline_timer))
        tb_timer_set(deadline_timer, TB_CLIENT_WAIT);
    rpc->deadline = tb_clock_now() + TB_CLIENT_WAIT;
    tb_list_append(&waiting, &rpc->waiting_link);
}

/* Nothing else counts what a call holds once it has been given up. */
static void count_unread(tb_rpc_t *rpc) {
    all_unread += rpc->unread = rpc->out.len;
    TB_LIST_EACH (link, &waiting) {
        tb_rpc_t *oldest = TB_OWNER(link, tb_rpc_t, waiting_link);
        if (all_unread - rpc->unread <= UNREAD_MAX)
            break;
        if (oldest->unread > 0)
            tb_call_abort(oldest, GRPC_STATUS_DEADLINE_EXCEEDED, TOO_SLOW);
    }
}

/* ---- What the owner does ---- */

bool tb_rpc_busy(const tb_rpc_t *rpc) {
    return rpc->out.len > 0;
}

void tb_rpc_limit(tb_rpc_t *rpc, size_t message_max) {
    rpc->message_max = message_max;
}

/* Its owner may not have heard yet that it has ended. */
static bool is_open(const tb_rpc_t *rpc) {
    return rpc->connection && rpc->status == GRPC_STATUS_OK && !rpc->is_ending;
}

static void hand_over(tb_rpc_t *rpc, const ProtobufCMessage *message, bool is_last) {
    if (!is_open(rpc))
        return;
    if (message)
        tb_call_add(rpc, message);
    rpc->is_ending = is_last;
    tb_call_resume(rpc);
}

void tb_rpc_send(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    hand_over(rpc, message, false);
}

void tb_rpc_send_last(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    hand_over(rpc, message, true);
}

void tb_rpc_confirm(tb_rpc_t *rpc) {
    tb_rpc_send(rpc, NULL);
}

static void end(tb_rpc_t *rpc, const ProtobufCMessage *message, grpc_status_code status,
                const char *detail) {
    rpc->given_up = true;
    if (!is_open(rpc))
        return;
    if (message)
        tb_call_add(rpc, message);
    set_status(rpc, status, detail);
    rpc->is_ending = true;
    tb_call_await_client(rpc);
    count_unread(rpc);
    tb_call_resume(rpc);
}

void tb_rpc_finish(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    end(rpc, message, GRPC_STATUS_OK, "");
}

void tb_rpc_refuse(tb_rpc_t *rpc, grpc_status_code status, const char *detail) {
    end(rpc, NULL, status, detail);
}

void tb_rpc_cancel(tb_rpc_t *rpc) {
    if (!rpc)
        return;
    rpc->given_up = true;
    if (rpc->connection && rpc->status == GRPC_STATUS_OK)
        tb_call_abort(rpc, GRPC_STATUS_CANCELLED, "");
}
