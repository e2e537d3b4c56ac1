/* The server's requests to erase conversations. Each is sent again if the log worker restarts. */
#pragma once

#include "history/erasure.h"
#include "process/ipc.h"

/* None is called from inside a function of this file. */
typedef struct {
    /* For a request whose tag is not 0. `failure` is empty if the conversation is gone. */
    void (*erased)(uint64_t tag, tb_str_t failure);
    void (*found_idle)(const tb_erasure_target_t *idle, size_t count);
    /* With a database: as tb_erasures_join and tb_erasures_leave. */
    void (*begun)(uint64_t tag, const char *conversation);
    void (*ended)(uint64_t tag);
} tb_erase_client_handlers_t;

void tb_erase_client_init(const tb_erase_client_handlers_t *handlers);
/* The conversations' logs must be closed. A log that is opened later is read after the erasure, and
 * is loaded only after the erasure's reply. So a request that is sent again never meets a newer
 * conversation of the same name. */
void tb_erase_client_send(uint64_t tag, tb_erasure_kind_t kind, const tb_erasure_target_t *targets,
                          size_t count);
void tb_erase_client_report_ready(uint64_t tag, bool was_in_use); /* After `begun`. */

/* For store/client.c, which owns the link, and must call the first before it sends any request. */
void tb_erase_client_link(tb_ipc_t *const *worker);
void tb_erase_client_on_reply(void *unused, const tb_ipc_msg_t *msg);
void tb_erase_client_on_idle(void *unused, const tb_ipc_msg_t *msg);
void tb_erase_client_on_begun(void *unused, const tb_ipc_msg_t *msg);
void tb_erase_client_on_ended(void *unused, const tb_ipc_msg_t *msg);
