/* The default of `max_memory_mib`, which comes from the memory limit of the process's cgroup. */
#pragma once

#include <stdint.h>

/* `root` goes before /proc and /sys, and is "" except in tests. */
uint32_t tb_memory_default_mib(const char *root);
