/* The agents that the runtime plays, each a name and a system prompt. */
#pragma once

#include "core/err.h"
#include "core/pool.h"

typedef struct {
    tb_str_t name; /* Empty for the one of /etc/agent/. */
    tb_str_t prompt;
} tb_persona_t;

typedef struct {
    tb_persona_t *agents; /* By name, without the router. There is at least one. */
    size_t count;
    const tb_persona_t *router; /* Or NULL. */
} tb_roster_t;

/* Reads /etc/agents/, or else /etc/agent/, into `pool`. */
bool tb_roster_load(tb_pool_t *pool, tb_roster_t *roster, tb_err_t *err);
/* The agent that the router's answer names, or NULL. */
const tb_persona_t *tb_roster_find(const tb_roster_t *roster, tb_str_t answer);
