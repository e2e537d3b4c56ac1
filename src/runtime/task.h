/* A task is the work for one person's message: the router's turn, then turns and tool calls
 * until the model is done. Several tasks may run at once, since the only state that they share
 * and change is their conversation's current agent. */
#pragma once

#include "runtime/agents.h"
#include "runtime/client.h"
#include "runtime/toolbox.h"

typedef struct {
    tb_toolbox_t toolbox;
    uint32_t rounds_max;
} tb_runtime_task_conf_t;

typedef struct tb_runtime_task tb_runtime_task_t;

/* Copies `delivery`. `current_agent` is the name of the conversation's agent, which the router may
 * change. `current_agent` and `conf` must outlive the task. */
tb_runtime_task_t *tb_runtime_task_new(const tb_runtime_task_conf_t *conf, tb_buf_t *current_agent,
                                       const tb_delivery_t *delivery);
/* `ended` is called from the event loop after success or failure, and may free the task. */
void tb_runtime_task_start(tb_runtime_task_t *task, tb_callback_t *ended, void *ctx);
/* Ends the task's commands, and has their results logged. `ended` follows as usual. Returns false,
 * and does nothing, if the task has not been started. */
bool tb_runtime_task_cancel(tb_runtime_task_t *task);
bool tb_runtime_task_has_id(const tb_runtime_task_t *task, tb_str_t message_id);
/* Call this when the task's message is delivered again. See tb_runtime_client_repeat. */
void tb_runtime_task_repeat_turn(tb_runtime_task_t *task);
/* From now on, the task's turns carry its message's id as reply_to, so that the daemon does not
 * take them as answers to a later message. */
void tb_runtime_task_require_reply_to(tb_runtime_task_t *task);
void tb_runtime_task_free(tb_runtime_task_t *task); /* Also kills the task's running commands. */
