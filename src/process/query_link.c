#include "process/query_link.h"

#include "core/buf.h"
#include "core/list.h"
#include "core/loop.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_query_link_reply_t *reply;
    void *ctx;
    tb_timer_t *deadline;
    tb_buf_t unsent;
} request_t;

static tb_ipc_t *worker;
static bool was_linked;
static tb_list_t requests = {{&requests.ends, &requests.ends}};
static uint64_t last_id;

static void free_request(request_t *request) {
    tb_list_remove(&request->link);
    tb_timer_free(request->deadline);
    tb_buf_free(&request->unsent);
    free(request);
}

static void end_request(request_t *request, tb_query_status_t status, tb_str_t text) {
    tb_query_link_reply_t *reply = request->reply;
    void *ctx = request->ctx;
    free_request(request);
    reply(ctx, status, text);
}

static void on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const uint8_t status = (uint8_t)msg->body.ptr[0];
    TB_LIST_EACH (link, &requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        if (request->id == msg->id) {
            end_request(request, status < TB_QUERY_FAILED ? status : TB_QUERY_FAILED,
                        tb_str_skip(msg->body, 1));
            return;
        }
    }
}

static void on_deadline(void *request) {
    end_request(request, TB_QUERY_UNAVAILABLE,
                TB_STR("the query worker did not answer in time; try again"));
}

/* Whatever the query worker has done, the server goes on. */
static void on_ended(void *unused, const char *broken_rule) {
    (void)unused;
    if (broken_rule)
        tb_log(TB_ERROR, "the link to the query worker broke: %s", broken_rule);
    tb_ipc_close(worker);
    worker = NULL;
    for (tb_link_t *link; (link = tb_list_first(&requests));)
        end_request(TB_OWNER(link, request_t, link), TB_QUERY_UNAVAILABLE,
                    TB_STR("the query worker ended before it answered; try again"));
}

/* No request that waits has the id 0, so the answer is dropped. */
static void tell_start(tb_ms_t started) {
    char request[64];
    snprintf(request, sizeof request, "{\"request\":\"serving\",\"since\":%" PRId64 "}", started);
    tb_ipc_send(worker, &(tb_ipc_msg_t){TB_IPC_QUERY, .body = tb_str(request)});
}

static void send_request(request_t *request) {
    tb_ipc_send(worker, &(tb_ipc_msg_t){TB_IPC_QUERY, .id = request->id,
                                        .body = tb_buf_str(&request->unsent)});
    tb_buf_free(&request->unsent);
}

void tb_query_link_open(int fd, tb_ms_t started) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_QUERY_REPLY] = {on_reply, 1, 1 + TB_QUERY_ANSWER_MAX},
    };
    if (was_linked)
        on_ended(NULL, NULL);
    was_linked = true;
    worker = tb_ipc_open(fd, routes, on_ended, NULL);
    tell_start(started);
    TB_LIST_EACH (link, &requests)
        send_request(TB_OWNER(link, request_t, link));
}

void tb_query_link_ask(tb_str_t request, tb_query_link_reply_t *reply, void *ctx) {
    if (request.len > TB_QUERY_REQUEST_MAX) {
        reply(ctx, TB_QUERY_INVALID, TB_STR("the request is too long"));
        return;
    }
    /* Requests must not pile up here while the worker hangs. */
    if ((was_linked && !worker) || tb_ipc_is_backed_up(worker)) {
        reply(ctx, TB_QUERY_UNAVAILABLE, TB_STR("the query worker is down or busy; try again"));
        return;
    }
    request_t *waiting = tb_alloc(sizeof *waiting);
    *waiting = (request_t){.id = ++last_id,
                           .reply = reply,
                           .ctx = ctx,
                           .deadline = tb_timer_new(on_deadline, waiting)};
    tb_timer_set(waiting->deadline, TB_QUERY_LINK_LIMIT);
    tb_list_append(&requests, &waiting->link);
    tb_buf_add(&waiting->unsent, request);
    if (worker)
        send_request(waiting);
}
