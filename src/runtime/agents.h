/* The agents that the runtime can act as. Each agent is a name and a system prompt. */
#pragma once

#include "core/err.h"
#include "core/pool.h"

typedef struct {
    tb_str_t name; /* Empty for the single agent in /etc/agent/. */
    tb_str_t prompt;
} tb_runtime_agent_t;

typedef struct {
    tb_runtime_agent_t *items; /* Sorted by name, without the router. Never empty. */
    size_t count;
    const tb_runtime_agent_t *router; /* Picks the agent for each message. May be NULL. */
} tb_runtime_agents_t;

/* Reads /etc/agents/, or else /etc/agent/, into `pool`. */
bool tb_runtime_agents_load(tb_pool_t *pool, tb_runtime_agents_t *agents, tb_err_t *err);
/* The agent that the router's answer names, or NULL. */
const tb_runtime_agent_t *tb_runtime_agents_find(const tb_runtime_agents_t *agents,
                                                 tb_str_t answer);
