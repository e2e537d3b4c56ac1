/* The log worker's checkpoints (checkpoints.h): writes them within a second, runs the sweep
 * (checkpoint_sweep.h) between other work, and answers the requests that concern them. */
#pragma once

#include "process/ipc.h"
#include "store/checkpoints.h"

typedef struct {
    bool (*is_loaded)(const char *log); /* The log worker has read it, and may append to it. */
    void (*sync_appends)(void *unused);
    void (*unload)(const char *log); /* Sync it, and read it again before its next use. */
} tb_checkpointer_handlers_t;

/* Borrows both until the stop. */
void tb_checkpointer_start(const char *dir, const tb_checkpointer_handlers_t *handlers);
void tb_checkpointer_stop(void);
tb_checkpoints_t *tb_checkpointer_checkpoints(void);
/* Puts the key in use that has come with this configuration, or none. */
void tb_checkpointer_configure(void);

/* Call this after each note, so that its checkpoint is written. */
void tb_checkpointer_write_soon(void);
/* A failure has left lines of our own that no checkpoint will have, unless they are looked for. */
void tb_checkpointer_catch_up(void);

/* Route handlers. The context is the link, as tb_worker_link gives it. */
void tb_checkpointer_on_key(void *link, const tb_ipc_msg_t *msg);     /* SIGNING_KEY */
void tb_checkpointer_on_write(void *link, const tb_ipc_msg_t *msg);   /* CHECKPOINT */
void tb_checkpointer_on_command(void *link, const tb_ipc_msg_t *msg); /* LOG_COMMAND */
/* Requests that came over this link, or over any if it is NULL, get no answer. */
void tb_checkpointer_drop_requests(tb_ipc_t *const *from);
