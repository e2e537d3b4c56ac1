/* What the engine asks of the store, and tells agents, when conversations are erased. */
#pragma once

#include "history/layout.h"

#define TB_ERASURE_BATCH_MAX 32 /* Few, since turns wait for the log worker while it erases. */

#define TB_ERASED_CODE 410
#define TB_ERASED_TEXT                                                                             \
    "the operator has erased this conversation; stop working on it, or begin it afresh"

typedef enum {
    TB_ERASE_IF_KNOWN, /* The operator's command. It is refused for a name that never existed. */
    TB_ERASE_IN_USE,   /* The same, but the conversation had turns or messages, and so exists. */
    TB_ERASE_IF_IDLE,  /* For history.retention_days. One that has been used since then stays. */
} tb_erasure_kind_t;

typedef struct {
    char id[TB_CONVERSATION_SIZE];
} tb_erasure_target_t;
