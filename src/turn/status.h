/* Why a request was not accepted. Each front end turns a status into one of its own protocol. */
#pragma once

typedef enum {
    TB_STATUS_ACCEPTED,
    TB_STATUS_INVALID,
    TB_STATUS_UNKNOWN, /* It names a model, a conversation or a turn that does not exist. */
    TB_STATUS_OVER_LIMIT,
    TB_STATUS_UNAVAILABLE,
    TB_STATUS_DAMAGED, /* The conversation's log cannot be read until it is repaired. */
    TB_STATUS_DENIED,
    TB_STATUS_PAUSED,           /* Its client is paused, or has been removed. */
    TB_STATUS_OVER_RATE,        /* Its client's requests_per_minute. */
    TB_STATUS_OVER_CONCURRENCY, /* Its client's concurrency. */
} tb_status_t;
#define TB_STATUS_COUNT (TB_STATUS_OVER_CONCURRENCY + 1)

/* A cause of TB_STATUS_OVER_LIMIT. */
#define TB_QUEUE_FULL_FORMAT                                                                       \
    "conversation \"%s\" has %zu turns waiting, which is the limit; wait, or raise "               \
    "turns.max_queued"

/* The cause of TB_STATUS_UNKNOWN for a turn that goes on with a cancelled task. */
#define TB_CANCELLED_TASK_ADVICE                                                                   \
    "the task was cancelled; stop working on it, and take the next message"
