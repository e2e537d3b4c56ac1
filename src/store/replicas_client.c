#include "store/replicas_client.h"

static tb_ipc_t *const *launcher_link;

void tb_replicas_client_init(tb_ipc_t *const *launcher) {
    launcher_link = launcher;
}

void tb_replicas_client_on_list(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_ipc_send(*launcher_link, &(tb_ipc_msg_t){TB_IPC_LIVE_REPLICAS, .body = msg->body});
}
