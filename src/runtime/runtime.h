/* The agent loop of tightbeam-runtime(1). The runtime receives people's messages, asks the model
 * for answers, and runs the tools that the model calls.
 *
 * The work for one message is a task (task.h), and tasks wait in a queue (task_queue.h). A task
 * picks an agent (agents.h), sends a turn, runs the answer's tool calls (toolbox.h) and sends
 * their results, until the model calls no more tools. Turns go through the client (client.h),
 * which reconnects and retries, over a transport (transport.h): the sidecar daemon's socket, or
 * gRPC to a controller. The runtime stores nothing; the daemon or controller keeps the history. */
#pragma once

#include "grpc/controller.h"

/* The command-line flags. Each string is as the user typed it, or NULL if not given. */
typedef struct {
    const char *tools, *max_iterations, *max_output_chars, *bash_timeout;
    tb_controller_t controller; /* With no address, the daemon's socket is used. */
    bool one_conversation, show_calls;
} tb_runtime_flags_t;

/* Runs until a signal ends it, or the controller rejects it. Returns the exit status. */
int tb_runtime_run(const tb_runtime_flags_t *flags);
