/* The server's end of the journal. What fails is tried again until it works, also with a log worker
 * that has started anew. No handler runs from inside a function of this file. */
#pragma once

#include "process/ipc.h"

typedef struct {
    void (*restored)(tb_str_t changes); /* Once: what the file held. */
    void (*stored)(uint64_t number);    /* These changes, and all earlier ones, are on disk. */
} tb_inbox_client_handlers_t;

void tb_inbox_client_init(const tb_inbox_client_handlers_t *handlers);
void tb_inbox_client_write(uint64_t number, tb_str_t changes); /* Numbers rise from 1. */

/* For store/client.c, which has the link. */
void tb_inbox_client_link(tb_ipc_t **worker);
void tb_inbox_client_on_reply(void *unused, const tb_ipc_msg_t *msg);
