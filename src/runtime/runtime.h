/* The agent loop of tightbeam-runtime(1). */
#pragma once

#include "grpc/controller.h"

/* As they were typed, or NULL. */
typedef struct {
    const char *tools, *max_iterations, *max_output_chars, *bash_timeout;
    tb_controller_t controller; /* With no address, the daemon's socket is used. */
    bool one_conversation;
} tb_runtime_flags_t;

/* Runs until a signal ends it, or the controller rejects it. Returns the exit status. */
int tb_runtime_run(const tb_runtime_flags_t *flags);
