/* What the kernel says that a child of this process is doing. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef enum {
    /* /proc does not show it, as under systemd's ProtectProc. Only `cpu_seconds` is then known. */
    TB_ACTIVITY_HIDDEN,
    TB_ACTIVITY_RUNNING, /* Or waiting for a CPU. */
    TB_ACTIVITY_SLEEPING,
    TB_ACTIVITY_IN_DISK_WAIT,
    TB_ACTIVITY_STOPPED,
} tb_activity_state_t;

typedef struct {
    tb_activity_state_t state; /* Of its main thread. */
    uint64_t waits;            /* How often that thread has begun to wait for something. */
    uint64_t resident_kib;
    double cpu_seconds;
} tb_activity_t;

tb_activity_t tb_activity_of(pid_t child);
bool tb_activity_is_stopped(pid_t child); /* By a signal. */
