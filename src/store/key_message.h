/* SIGNING_KEY, by which the master gives a log worker the key that signs checkpoints. */
#pragma once

#include "core/signing.h"
#include "process/ipc.h"

/* The caller frees the key. Ends the process if the message has none. */
tb_signing_key_t *tb_key_message_read(const tb_ipc_msg_t *msg);
