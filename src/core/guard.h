/* Protects the memory of a process that holds a secret. */
#pragma once

/* Call it before reading a credential. The process then leaves no core dump, and only root can
 * trace it or read its memory. */
void tb_guard_memory(void);
