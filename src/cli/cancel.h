/* `tightbeam-daemon cancel`, and what Ctrl-C does in `send`. */
#pragma once

#include "core/err.h"
#include "core/str.h"

typedef enum {
    TB_CANCEL_DONE,
    TB_CANCEL_IDLE,        /* The daemon has no such task. */
    TB_CANCEL_INTERRUPTED, /* Ctrl-C ended the wait. The request was sent. */
    TB_CANCEL_FAILED,      /* `err` is filled. */
} tb_cancel_result_t;

/* Cancels the task of that `send`, or the running task if `task_id` is empty. Runs the event loop
 * until the daemon replies; nothing else on the loop may stop it. */
tb_cancel_result_t tb_cancel_task(tb_str_t task_id, tb_err_t *err);

int tb_cancel_run(void); /* Returns the exit status. */
