/* Relayed turns. A response is one byte for each event: `t` for text, a digit for the closing of
 * the call with that index, and `E` for its end. So an agent can tell what the log must have by
 * now. */
#pragma once

#include "sim.h"
#include "turn/relayed.h"

#define SIM_RELAY_PREFIX "http-" /* Of the conversations that are the HTTP API's. */
#define SIM_RELAY_CONVERSATIONS 2

/* One request, and all that has become of it. It lasts for the run. */
typedef struct {
    const char *conversation;
    tb_str_t name; /* It is the model that it asks for, and the text of its last message. */
    /* As the disk has it. */
    uint64_t turn;
    const tb_record_t *ending;
    unsigned logged_calls; /* A bit for each. */
    uint64_t lost_race_at; /* 1 + the count of faults when its latest append lost a race, or 0. */
    /* As its Job has it. */
    bool was_called, has_head;
    char sent[32];
    size_t sent_len, texts, calls;
} relay_t;

/* ---- relay_log.c ---- */

relay_t *relay_new(const char *conversation);
relay_t *relay_named(tb_str_t name);
relay_t *relay_find(const char *conversation, uint64_t turn);
uint64_t relay_last_turn(const char *conversation);
void relay_store(const char *conversation, const tb_record_t *record);

/* ---- relay_provider.c ---- */

relay_t *relay_assigned(const tb_assignment_t *assignment);
tb_event_t relay_next_event(relay_t *relay);

/* ---- relay_agents.c ---- */

bool relay_agents_ask(void);
bool relay_agents_hang_up(void);
bool relay_agents_pause(void);
bool relay_agents_resume(void);
void relay_agents_cut_off(void); /* Those that have asked `sim.engine`. */
bool relay_agents_are_waiting(void);
/* Sends a request, while no agent is waiting. `code` is filled in; 0 is success. */
void relay_agents_probe(size_t conversation, int32_t *code);

/* ---- Erasures ---- */

const char *relay_agents_conversation(size_t index);
/* An agent that was about to be refused that conversation would now begin it. */
void relay_agents_stop_trespassing(const char *conversation);
void relay_erase(const char *conversation);
