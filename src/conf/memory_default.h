/* How the processes of an instance divide the memory limit of their cgroup.
 *
 * `max_memory_mib` is half of that limit by default, and every process's part follows from it:
 *
 *   the server and all of its child LLM Jobs     max_memory_mib     1/2 of the cgroup's limit
 *   the log worker                               a quarter of it    1/8
 *   the query worker                             an eighth of it    1/16
 *   the mcp worker; each Channel Job             an eighth of it    1/16
 *
 * The rest is for the programs themselves, and for what malloc and the kernel hold. Any number of
 * child LLM Jobs fit, because the server counts what it gives them in its own account. */
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef enum {
    TB_PART_LOG_WORKER,
    TB_PART_QUERY_WORKER,
    TB_PART_MCP_WORKER,
    TB_PART_CHANNEL_JOB,
} tb_memory_part_t;

/* `root` goes before /proc and /sys, and is "" except in tests. */
uint32_t tb_memory_default_mib(const char *root);
/* The most that one request or answer may take as JSON. The server, the log worker and a Job all
 * hold copies of it, whenever it is stored, loaded or sent. */
uint32_t tb_memory_max_stored_mib(uint32_t max_memory_mib, uint32_t default_mib);
size_t tb_memory_part(uint32_t max_memory_mib, tb_memory_part_t part); /* In bytes. */
