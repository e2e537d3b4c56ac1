#include "cli/admin.h"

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
