/* Protects the memory of a process that holds a secret. */
#pragma once

/* For a process that is about to hold a credential: it leaves no core dump, and only root may trace
 * it or read its memory. */
void tb_guard_memory(void);
