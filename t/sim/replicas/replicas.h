/* A second simulation, of several engines that share one store. It has the first one's model of
 * what is stored, its provider and its HTTP agents. Chats, clients and budgets are left out. */
#pragma once

#include "../parties.h"
#include "../relay.h"

#define SIM_REPLICAS 3

typedef struct {
    size_t number;
    tb_engine_t *engine;
    tb_ms_t wake;
    uint64_t session; /* Rises when the database ends it. */
    bool is_cut_off;  /* From the database. */
    bool is_stopped;  /* As by SIGSTOP. */
    bool has_drained;
} replica_t;

/* ---- servers.c ---- */

extern replica_t sim_replicas[SIM_REPLICAS];

void servers_start(void);
void servers_stop(void);
replica_t *servers_draw(void); /* Makes its engine `sim.engine`. NULL if it is stopped. */
bool servers_tick(void);
bool servers_sleep(void); /* Until the next deadline of any. */
bool servers_disturb(void);
bool servers_recover(void);
bool servers_replace_drained(void);
bool servers_have_open_turns(void);

/* ---- database.c ---- */

void *database_open(replica_t *replica, const char *name, tb_conversation_t *conversation);
void database_give_back(const char *conversation, uint64_t hold);
void database_catch_up(void *log);
void database_append(void *log, const tb_records_t *records);
void database_append_again(void *log);
void database_close(void *log);
uint64_t database_log_id(void *log);
bool database_work(void);
bool database_erase(void);
void database_crash(const replica_t *replica); /* What it has sent may still be stored. */
/* The own turn that the replica has begun last in a conversation. */
history_t *database_latest_turn(const replica_t *replica, tb_str_t conversation, uint64_t *turn);
void database_check_unused(void);

/* ---- holds.c ---- */

bool holds_take(const char *conversation, uint64_t hold, replica_t *replica);
/* Whether an append with that hold, which may be 0, can be stored. */
bool holds_allow(const char *conversation, uint64_t hold, replica_t *replica);
void holds_give_back(const char *conversation, uint64_t number);
void holds_void(const char *conversation); /* Its holder loses it, as by an erasure. */
bool holds_notify(void);
void holds_check_free(void);

/* ---- talkers.c: agents of own turns, and the operator's resets ---- */

bool talkers_ask(void);
bool talkers_hang_up(void);
bool talkers_are_waiting(void);
void talkers_cut_off(const replica_t *replica);
void talkers_probe(replica_t *replica, const char *conversation, bool *is_answered);

/* ---- jobs.c: each replica's LLM Jobs ---- */

bool jobs_ask(void);
bool jobs_work(void);
void jobs_cut_off(const replica_t *replica);
