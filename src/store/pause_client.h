/* The server's side of the stored pauses (pause_file.h). */
#pragma once

#include "process/ipc.h"

typedef struct {
    /* The stored pauses come before any load of a log ends, and before the inbox's file. */
    void (*changed)(tb_str_t client, bool is_paused);
    /* Where replicas share the store: the clients that are paused now, and no others. Each name
     * takes TB_CLIENT_NAME_SIZE bytes. */
    void (*replaced)(tb_str_t names);
    /* `failure` is empty if the change is on disk. */
    void (*stored)(uint64_t id, tb_str_t client, tb_str_t failure);
} tb_pause_client_handlers_t;

void tb_pause_client_init(const tb_pause_client_handlers_t *handlers);
/* Calls `changed` at once, and `stored` later. If the log worker restarts, it is asked again. */
void tb_pause_client_write(uint64_t id, const tb_client_command_t *command);

/* For store/client.c. */
void tb_pause_client_link(tb_ipc_t **worker);
void tb_pause_client_on_list(void *unused, const tb_ipc_msg_t *msg);
void tb_pause_client_on_shared(void *unused, const tb_ipc_msg_t *msg);
void tb_pause_client_on_imported(void *unused, const tb_ipc_msg_t *msg);
void tb_pause_client_on_reply(void *unused, const tb_ipc_msg_t *msg);
