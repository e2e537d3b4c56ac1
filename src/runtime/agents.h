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

/* Reads /etc/agents/, or else /etc/agent/, and logs the files that are newly skipped. */
bool tb_runtime_agents_load(tb_err_t *err);
/* Reads the files again, and returns a copy of the agents in `pool`. If the files have become
 * wrong, logs why and returns the agents from before. A load must have succeeded first. */
tb_runtime_agents_t tb_runtime_agents_reload(tb_pool_t *pool);
void tb_runtime_agents_unload(void);
/* The agent that the router's answer names, or NULL. */
const tb_runtime_agent_t *tb_runtime_agents_find(const tb_runtime_agents_t *agents,
                                                 tb_str_t answer);
