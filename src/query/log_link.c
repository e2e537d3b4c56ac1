#include "query/log_link.h"

#include "core/list.h"
#include "core/loop.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_log_link_done_t *done;
    void *ctx;
    tb_timer_t *deadline;
} request_t;

static tb_ipc_t *log_worker;
static tb_list_t requests = {{&requests.ends, &requests.ends}};
static uint64_t last_id;

static void end_request(request_t *request, bool ok, tb_str_t text) {
    tb_list_remove(&request->link);
    tb_timer_free(request->deadline);
    request->done(request->ctx, ok, text);
    free(request);
}

static void on_answer(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    TB_LIST_EACH (link, &requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        if (request->id == msg->id) {
            end_request(request, msg->type == TB_IPC_DONE, msg->body);
            return;
        }
    }
}

static void on_deadline(void *request) {
    end_request(request, false, TB_STR("the log worker did not answer in time"));
}

void tb_log_link_close(void) {
    tb_ipc_close(log_worker);
    log_worker = NULL;
    for (tb_link_t *link; (link = tb_list_first(&requests));)
        end_request(TB_OWNER(link, request_t, link), false,
                    TB_STR("the log worker ended before it answered"));
}

static void on_ended(void *unused, const char *broken_rule) {
    (void)unused;
    if (broken_rule)
        tb_die("the link to the log worker broke: %s", broken_rule);
    tb_log_link_close();
}

void tb_log_link_open(int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_DONE] = {on_answer, .max_len = TB_QUERY_ANSWER_MAX},
        [TB_IPC_REFUSED] = {on_answer, .max_len = sizeof(tb_err_t)},
    };
    tb_log_link_close();
    log_worker = tb_ipc_open(fd, routes, on_ended, NULL);
}

void tb_log_link_ask(tb_ipc_type_t type, tb_str_t body, tb_log_link_done_t *done, void *ctx) {
    if (!log_worker) {
        done(ctx, false, TB_STR("the log worker is down"));
        return;
    }
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){
        .id = ++last_id, .done = done, .ctx = ctx, .deadline = tb_timer_new(on_deadline, request)};
    tb_timer_set(request->deadline, TB_LOG_LINK_LIMIT);
    tb_list_append(&requests, &request->link);
    tb_ipc_send(log_worker, &(tb_ipc_msg_t){type, .id = request->id, .body = body});
}
