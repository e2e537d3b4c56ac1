/* Passes a response in the agent's protocol to the controller, no faster than the controller takes
 * it. Relayed and translated turns share this. */
#pragma once

#include "job/llm_turn.h"
#include "provider/relay_response.h"

/* The controller reads an answer only as fast as its agent does, and over gRPC we cannot see that
 * it has paused. It has its own limits for a slow agent. */
#define TB_RELAY_ACK_WAIT (3600 * TB_SECOND)

typedef struct {
    tb_llm_turn_t *turn;
    tb_relay_response_t *response;
    const tb_event_t
        *ending; /* Once it is set, the turn ends with it after the response's bytes. */
    bool has_ended;
} tb_relay_sender_t;

/* Sends what waits, as far as there is room, and pauses or resumes the provider. */
void tb_relay_sender_flush(tb_relay_sender_t *sender);
void tb_relay_sender_end(tb_relay_sender_t *sender, const tb_event_t *ending); /* At once. */
