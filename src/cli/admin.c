#include "cli/admin.h"

#include "cli/screen.h"
#include "process/control.h"
#include "process/status_answer.h"

#define STATUS_TIMEOUT (10 * TB_SECOND)

const tb_json_t *tb_admin_fetch_status(tb_pool_t *pool, const char *pid_file, tb_err_t *err) {
    tb_buf_t answer = {0};
    if (!tb_control_send_command(pid_file, &(tb_ipc_msg_t){.type = TB_IPC_STATUS}, STATUS_TIMEOUT,
                                 &answer, err))
        return NULL;
    const tb_json_t *status = tb_status_answer_read(pool, tb_buf_str(&answer), err);
    tb_buf_free(&answer);
    return status;
}

bool tb_admin_ask_log_worker(const char *pid_file, tb_log_action_t action, const char *name,
                             tb_buf_t *answer, tb_err_t *err) {
    tb_log_command_t command = {.action = (uint8_t)action};
    tb_str_copy(command.name, sizeof command.name, tb_str(name));
    return tb_control_send_command(
        pid_file, &(tb_ipc_msg_t){TB_IPC_LOG_COMMAND, .body = TB_BYTES_OF(command)},
        TB_LOG_COMMAND_LIMIT + TB_SECOND, answer, err);
}

bool tb_admin_check_responsive(const char *pid_file, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *status = tb_admin_fetch_status(pool, pid_file, err);
    const tb_str_t obstacle = tb_json_get_string(status, "incomplete");
    const bool ok = status && obstacle.len == 0;
    if (obstacle.len > 0)
        tb_err_set(err, "%.*s; see the master's log, and try again", TB_FMT(obstacle));
    tb_pool_free(pool);
    return ok;
}

bool tb_admin_conversation_id(char id[TB_CONVERSATION_SIZE], const char *client, const char *name) {
    if (!tb_conversation_name_valid(tb_str(name))) {
        tb_screen_note("--conversation takes 1 to %d of A-Z a-z 0-9 _ -, not \"%s\"",
                       TB_CONVERSATION_NAME_MAX, name);
        return false;
    }
    if (!tb_client_name_valid(tb_str(client))) {
        tb_screen_note("--client takes 1 to %d of a-z 0-9 -, not \"%s\"", TB_CLIENT_NAME_SIZE - 1,
                       client);
        return false;
    }
    tb_conversation_id(id, tb_str(client), tb_str(name));
    return true;
}
