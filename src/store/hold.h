/* A replica's hold on a conversation, as one read or append carries it. protocol.h has the rules.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    uint64_t number; /* 0 is no hold. */
    bool ends;       /* It is given back once this append is stored. */
} tb_hold_t;

typedef struct {
    const char *conversation_name;
    uint64_t number;
} tb_named_hold_t;
