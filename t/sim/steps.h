/* Takes a simulation's steps in random order. */
#pragma once

#include "sim.h"

typedef struct {
    bool (*step)(void);
    unsigned weight;
    bool is_optional; /* A run may go without it. */
    bool goes_on;     /* In the calm. */
} sim_step_t;

typedef struct {
    const sim_step_t *kinds;
    size_t kind_count;
    bool (*sleep)(void);             /* Until the next deadline. */
    const char *(*unfinished)(void); /* What is still waited for, or NULL. */
    void (*after_step)(void);        /* Optional. */
} sim_world_t;

bool steps_take(const sim_world_t *world, bool (*step)(void));
/* Each run has weights of its own, so that in some the disk is slow, and in others the Jobs. */
void steps_storm(const sim_world_t *world);
/* Time passes only when nothing else can happen, and with `to_the_end` until no deadline is left.
 */
void steps_settle(const sim_world_t *world, bool to_the_end);
