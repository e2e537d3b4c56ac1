#include "process/exec_tokens.h"

#include "core/file.h"
#include "core/list.h"
#include "process/command_relay.h"
#include "process/control.h"
#include "process/supervisor.h"

#include <stdlib.h>

#define CONFIRM_LIMIT (5 * TB_SECOND)

typedef struct {
    tb_link_t link;
    tb_exec_token_t token;
    struct event *process_ended;
} command_t;

static tb_list_t commands = {{&commands.ends, &commands.ends}};
static size_t command_count;

static tb_ipc_msg_t list_tokens(tb_buf_t *body) {
    TB_LIST_EACH (link, &commands)
        tb_buf_add(body, TB_BYTES_OF(TB_OWNER(link, command_t, link)->token));
    return (tb_ipc_msg_t){TB_IPC_EXEC_TOKENS, .body = tb_buf_str(body)};
}

void tb_exec_tokens_send(void) {
    tb_buf_t body = {0};
    const tb_ipc_msg_t list = list_tokens(&body);
    tb_supervisor_send(TB_WORKER_SERVER, &list);
    tb_buf_free(&body);
}

static void on_process_ended(int pidfd, short what, void *ctx) {
    (void)what;
    command_t *command = ctx;
    tb_log(TB_INFO, "a command of client \"%s\" has ended, and so has its token",
           command->token.client);
    tb_list_remove(&command->link);
    command_count--;
    event_free(command->process_ended);
    tb_close(pidfd);
    free(command);
    tb_exec_tokens_send();
}

/* A server worker that has not confirmed the list is slow or down, and gets it when it goes on. */
static void confirm(void *connection, tb_command_relay_end_t end, tb_str_t text) {
    (void)end, (void)text;
    tb_control_reply(connection, true, TB_STR(""));
}

static bool check(const tb_conf_t *conf, const char *client, tb_err_t *err) {
    if (!tb_conf_client(conf, tb_str(client)))
        return tb_fail(err,
                       "the instance has no client named \"%s\"; add it with \"tightbeam client "
                       "add\", and reload",
                       client);
    return command_count < TB_EXEC_TOKENS_MAX ||
           tb_fail(err, "%d commands have a token, which is the limit; wait for one to end",
                   TB_EXEC_TOKENS_MAX);
}

void tb_exec_tokens_add(const tb_conf_t *conf, void *connection, const tb_ipc_msg_t *msg) {
    tb_exec_token_t token;
    memcpy(&token, msg->body.ptr, sizeof token);
    token.client[sizeof token.client - 1] = token.hash.hex[sizeof token.hash.hex - 1] = '\0';
    tb_err_t err;
    if (!check(conf, token.client, &err)) {
        tb_close(msg->fd);
        tb_control_reply(connection, false, tb_str(err.text));
        return;
    }
    command_t *command = tb_alloc(sizeof *command);
    command->token = token;
    command->process_ended = tb_loop_event(msg->fd, EV_READ, on_process_ended, command);
    event_add(command->process_ended, NULL);
    tb_list_append(&commands, &command->link);
    command_count++;
    tb_log(TB_INFO, "a command has been given a token of client \"%s\"", token.client);

    tb_buf_t body = {0};
    const tb_ipc_msg_t list = list_tokens(&body);
    tb_command_relay_send(connection, &list, CONFIRM_LIMIT, confirm);
    tb_buf_free(&body);
}
