#include "store/postgres/log_reply.h"

#include "store/postgres/worker.h"

tb_buf_t tb_pg_log_reply_new(void) {
    tb_buf_t message = {0};
    tb_buf_reserve(&message, sizeof(tb_log_reply_t));
    message.len = sizeof(tb_log_reply_t);
    return message;
}

void tb_pg_log_reply_send(uint64_t id, const char *name, tb_log_reply_t header, tb_buf_t *message,
                          const tb_err_t *cause) {
    tb_str_copy(header.name, sizeof header.name, tb_str(name));
    if (tb_log_status_is_of_sharing(header.status))
        message->len = sizeof header;
    if (header.status != TB_LOG_DONE && header.status != TB_LOG_MORE) {
        header.cause_len = strlen(cause->text);
        tb_buf_puts(message, cause->text);
    }
    memcpy(message->data, &header, sizeof header);
    tb_ipc_send(*tb_pg_worker_server(),
                &(tb_ipc_msg_t){TB_IPC_LOG_REPLY, .id = id, .body = tb_buf_str(message)});
    tb_buf_free(message);
}
