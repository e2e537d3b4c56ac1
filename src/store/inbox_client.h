/* The server's access to the inbox's file (inbox_db.h). A request that fails is tried again until
 * it works, also after the log worker has restarted. No handler is called from inside a function of
 * this file. */
#pragma once

#include "core/clock.h"
#include "process/ipc.h"
#include "store/inbox_db.h"

typedef struct {
    void (*restored)(tb_str_t changes); /* Called once, with what the file held. */
    void (*stored)(uint64_t number);    /* These changes, and all earlier ones, are on disk. */
    void (*fetched)(tb_str_t key, tb_str_t value);
} tb_inbox_client_handlers_t;

void tb_inbox_client_init(const tb_inbox_client_handlers_t *handlers);
void tb_inbox_client_write(uint64_t number, tb_str_t changes); /* Numbers rise from 1. */
/* Asks for the whole value of a key that is on disk. */
void tb_inbox_client_fetch(tb_str_t key);

/* ---- With a database, requests wait until this replica has the inbox's lock. ---- */

typedef struct {
    void (*leased)(int64_t term, tb_ms_t until); /* `until` is 0 if the lock is lost. */
    /* Someone else may have changed the inbox. The open requests have been dropped, and `restored`
     * is called again once this replica has the lock. */
    void (*outdated)(void);
} tb_inbox_lock_handlers_t;

void tb_inbox_client_want_lock(const tb_inbox_lock_handlers_t *handlers);
void tb_inbox_client_give_up_lock(void); /* For good. Unlike the others, it calls `outdated`. */

/* For store/client.c, which owns the connection to the worker. */
void tb_inbox_client_link(tb_ipc_t **worker);
void tb_inbox_client_on_lock(void *unused, const tb_ipc_msg_t *msg);
void tb_inbox_client_on_reply(void *unused, const tb_ipc_msg_t *msg);
void tb_inbox_client_on_value(void *unused, const tb_ipc_msg_t *msg);
