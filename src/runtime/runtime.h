/* The agent loop of tightbeam-runtime(1). */
#pragma once

/* As they were typed, or NULL. */
typedef struct {
    const char *tools, *max_iterations, *max_output_chars, *bash_timeout;
} tb_runtime_flags_t;

/* Runs until a signal ends it. Returns the exit status. */
int tb_runtime_run(const tb_runtime_flags_t *flags);
