#include "store/key_message.h"

#include "core/log.h"
#include "process/shm.h"

tb_signing_key_t *tb_key_message_read(const tb_ipc_msg_t *msg) {
    tb_str_t pem;
    tb_err_t err;
    tb_signing_key_t *key =
        tb_shm_map(msg->fd, &pem, &err) ? tb_signing_key_private(pem, &err) : NULL;
    if (!key)
        tb_die("cannot take the signing key: %s", err.text);
    tb_shm_unmap(pem);
    return key;
}
