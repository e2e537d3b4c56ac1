/* Shared by agents.c, which decides what agents do, and agent_checks.c, which checks what they
 * hear. */
#pragma once

#include "parties.h"

typedef struct {
    tb_agent_t agent;
    size_t number;
    history_t *history;
    tb_request_t request; /* The latest. */
    bool is_waiting, is_replay;
    uint64_t last_turn, turn; /* Of the log as the request found it; and the request's own, or 0. */
    const tb_message_t *calls; /* The answer that it owes results, or NULL. */
    tb_str_t message_id, text; /* The message that it works on; and its text, until that is sent. */
    tb_turn_error_t *probe;
} agent_t;

void agent_checks_prepare(agent_t *agent); /* For the request that it is about to send. */
