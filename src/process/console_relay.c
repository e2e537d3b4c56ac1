#include "process/console_relay.h"

#include "process/supervisor.h"

#include <stdlib.h>

#define WAITING_MAX 64

typedef struct {
    uint64_t id;
    tb_console_relay_put_t *put;
} request_t;

static size_t waiting_count;

static void reply(uint64_t id, tb_ipc_type_t type, tb_str_t text) {
    tb_supervisor_send(TB_WORKER_QUERY, &(tb_ipc_msg_t){type, .id = id, .body = text});
}

static void on_done(void *ctx, tb_command_relay_end_t end, tb_str_t text) {
    request_t *request = ctx;
    if (request->put) {
        tb_buf_t answer = {0};
        request->put(&answer, end, text);
        reply(request->id, TB_IPC_DONE, tb_buf_str(&answer));
        tb_buf_free(&answer);
    } else {
        reply(request->id, end == TB_COMMAND_DONE ? TB_IPC_DONE : TB_IPC_REFUSED, text);
    }
    waiting_count--;
    free(request);
}

void tb_console_relay_send(const tb_ipc_msg_t *request, tb_ms_t limit,
                           tb_console_relay_put_t *put) {
    if (waiting_count == WAITING_MAX) {
        reply(request->id, TB_IPC_REFUSED,
              TB_STR("too many of the console's requests wait for the server worker; try again"));
        return;
    }
    request_t *waiting = tb_alloc(sizeof *waiting);
    *waiting = (request_t){request->id, put};
    waiting_count++;
    tb_command_relay_send_for_console(waiting, request, limit, on_done);
}
