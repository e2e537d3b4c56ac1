/* A seeded simulation of the engine's world. Each party is a file, and checks what the engine tells
 * it at the moment that it is told. A run has a process to itself, so nothing here is reset. */
#pragma once

#include "engine/engine.h"

#define SIM_NEVER INT64_MAX

/* What a run counts, so that one that never gets anywhere is noticed. */
typedef enum {
    SIM_STEPS,
    SIM_ASSIGNMENTS,
    SIM_COMPLETES,
    SIM_REPLAYS,
    SIM_RELAYED,
    SIM_RETURNED,
    SIM_ERRORS,
    SIM_LOG_FAULTS,
    SIM_CRASHES,
    SIM_DRAINS,
    SIM_RELOADS,
    SIM_ACKS,
    SIM_REPLIES,
    SIM_CANCELS,
    SIM_WATCHED,
    SIM_FALLBACKS,
    SIM_RESERVED,
    SIM_ERASURES,
    SIM_POINTS,
    SIM_WHOLE_LOADS,
    SIM_WAITS,
    SIM_LOST_RACES,
    SIM_LOST_HOLDS,
    SIM_REPLACED,
    SIM_OUTAGES,
    SIM_TALLIES
} sim_tally_t;

typedef struct {
    tb_pool_t *pool; /* Lasts for the run. */
    tb_engine_t *engine;
    tb_conf_t *conf;
    tb_ms_t now;
    uint64_t random, *tallies;
    size_t client_count; /* 1 if `clients` is not set. */
    uint64_t stops;      /* Of the server, by a crash or a drain. */
    unsigned fault_rate; /* In percent of the usual. 0 once faults have stopped. */
    bool is_calm;        /* No party fails, and none starts anything new. */
    bool is_dead;        /* The engine has crashed, and what it does while it is freed is void. */
    bool streams_public_text; /* A Job is handing over text that is not the router's. */
    bool has_replicas;        /* `engine` is then the one that the present step is for. */
    bool traces;
} sim_t;

extern sim_t sim;

/* ---- sim.c ---- */

size_t sim_below(size_t bound);
bool sim_chance(unsigned percent);
bool sim_fault(unsigned percent); /* A chance that follows `fault_rate`. */
unsigned sim_serial(void);
TB_PRINTF(1) void sim_trace(const char *format, ...);
TB_PRINTF(1) _Noreturn void sim_fail(const char *format, ...);

#define SIM_CHECK(holds, ...) ((holds) ? (void)0 : sim_fail(__VA_ARGS__))
#define SIM_TEXT(...) tb_pool_printf(sim.pool, __VA_ARGS__)
/* Visits each index below `count`, from a random one on. */
#define SIM_EACH(i, count)                                                                         \
    for (size_t i##_left = (count), (i) = i##_left ? sim_below(i##_left) : 0; i##_left > 0;        \
         i##_left--, (i) = ((i) + 1) % (count))

/* ---- run.c, and replicas/run.c. Each returns only if every promise held. ---- */

void sim_run(void);
void sim_run_replicas(void);
