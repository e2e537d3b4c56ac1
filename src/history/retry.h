/* When our own agents send a failed turn again. The runtime, `chat` and the controller's own turn
 * for a chat all ask here. So does the inbox, to know whether another try will come.
 *
 * There are two reasons, and each has its own count. If the engine has changed what it will send,
 * the turn is sent again at once. If the error may pass, as an overload does, the turn is sent
 * again after a wait. An error that gives both reasons counts as the first, but is waited out. */
#pragma once

#include "core/clock.h"
#include "history/message.h"

#define TB_RETRY_WAITS_MAX 3
#define TB_RETRY_AFTER_MAX (60 * TB_SECOND) /* An error that asks for a longer wait is final. */
#define TB_NO_RETRY ((tb_ms_t)-1)

/* The retries of one turn so far. Starts as {0}. */
typedef struct {
    unsigned after_repair, after_wait;
    tb_ms_t backoff;
} tb_retries_t;

/* Counts a retry and returns the wait before it, which may be 0; or returns TB_NO_RETRY. */
tb_ms_t tb_retries_next(tb_retries_t *retries, const tb_turn_error_t *error);
