/* The queue of unfinished tasks. Tasks of one conversation run one at a time, in order. Tasks of
 * different conversations run concurrently. */
#pragma once

#include "runtime/task.h"

void tb_task_queue_open(const tb_runtime_task_conf_t *conf); /* `conf` must outlive the queue. */
void tb_task_queue_add(const tb_delivery_t *delivery);
void tb_task_queue_cancel(tb_str_t message_id); /* An empty id stands for every task. */
/* Makes every task send reply_to from now on. This is needed after a lost connection or a new
 * message, when the daemon can no longer tell which message a turn answers. */
void tb_task_queue_require_reply_to(void);
void tb_task_queue_close(void);
