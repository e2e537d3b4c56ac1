/* Bounds how long the server waits for a client: to send its request, or to read the rest of a call
 * that has ended. Those unread messages are bounded too, to an eighth of the memory account for all
 * calls together; past that, the oldest waits of the client that has most expire early. */
#pragma once

#include "core/clock.h"
#include "core/memory_account.h"

#define TB_CLIENT_WAIT (60 * TB_SECOND)

/* Part of a call. Starts as zeros, except for `expired`. */
typedef struct tb_client_wait tb_client_wait_t;
struct tb_client_wait {
    /* Must not free the call. It may run from inside tb_client_wait_start for another call. */
    void (*expired)(tb_client_wait_t *wait);
    /* Private. */
    tb_link_t link;
    tb_ms_t deadline;
    tb_memory_share_t memory;
    tb_holding_t unread;
};

/* Replaces a wait that is running. `unread` is how many bytes the client has yet to take. */
void tb_client_wait_start(tb_client_wait_t *wait, const char *client, size_t unread);
void tb_client_wait_stop(tb_client_wait_t *wait); /* Accepts one that is not running. */
