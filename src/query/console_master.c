#include "query/console_master.h"

#include "core/list.h"
#include "process/status_answer.h"
#include "process/worker.h"
#include "query/console_access.h"
#include "query/console_reply.h"

#include <stdlib.h>

typedef void answer_t(tb_httpd_request_t *request, tb_str_t text);

typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_httpd_request_t *request;
    answer_t *answer;
    int refusal_status;
} pending_t;

static tb_list_t waiting = {{&waiting.ends, &waiting.ends}};

static void ask(tb_ipc_type_t type, tb_str_t body, pending_t details) {
    pending_t *pending = tb_alloc(sizeof *pending);
    *pending = details;
    /* Not a counter, since the master may still answer a request of the worker before this one. */
    pending->id = tb_random_number();
    tb_list_append(&waiting, &pending->link);
    tb_worker_send_to_master(&(tb_ipc_msg_t){type, .id = pending->id, .body = body});
}

static void forget(pending_t *pending) {
    tb_list_remove(&pending->link);
    free(pending);
}

void tb_console_on_master_answer(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    TB_LIST_EACH (link, &waiting) {
        pending_t *pending = TB_OWNER(link, pending_t, link);
        if (pending->id != msg->id)
            continue;
        if (msg->type == TB_IPC_DONE)
            pending->answer(pending->request, msg->body);
        else
            tb_console_fail(pending->request, pending->refusal_status, "%.*s", TB_FMT(msg->body));
        forget(pending);
    }
}

void tb_console_master_end_all(void) {
    TB_LIST_EACH (link, &waiting) {
        pending_t *pending = TB_OWNER(link, pending_t, link);
        tb_console_fail(pending->request, 503, "tightbeam is stopping; try again");
        forget(pending);
    }
}

static void answer_status(tb_httpd_request_t *request, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    tb_buf_t json = {0};
    tb_err_t err;
    const tb_json_t *status = tb_status_answer_read(pool, text, &err);
    TB_JSON_DOCUMENT (&json) {
        TB_JSON_EACH_MEMBER (member, status)
            tb_json_add_member(&json, member);
        TB_JSON_IN_OBJECT (&json, "console")
            tb_json_add_uint(&json, "bad_tokens", tb_console_bad_tokens());
    }
    if (status)
        tb_console_send_json(request, tb_buf_str(&json));
    else
        tb_console_fail(request, 500, "%s", err.text);
    tb_buf_free(&json);
    tb_pool_free(pool);
}

void tb_console_ask_status(tb_httpd_request_t *request) {
    ask(TB_IPC_CONSOLE_STATUS, TB_STR(""),
        (pending_t){.request = request, .answer = answer_status, .refusal_status = 503});
}

static void answer_pause(tb_httpd_request_t *request, tb_str_t text) {
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json)
        tb_json_add_string(&json, "message", text);
    tb_console_send_json(request, tb_buf_str(&json));
    tb_buf_free(&json);
}

void tb_console_ask_pause(tb_httpd_request_t *request, const tb_client_command_t *command) {
    ask(TB_IPC_CLIENT, TB_BYTES_OF(*command),
        (pending_t){.request = request, .answer = answer_pause, .refusal_status = 409});
}
