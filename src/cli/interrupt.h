/* Ctrl-C as an event. No handler runs, so none can come between a check and a wait. */
#pragma once

#include <stdbool.h>

/* Holds SIGINT back from now on. The descriptor is readable while one waits to be taken. */
int tb_interrupt_fd(void);
/* True if one was waiting. */
bool tb_interrupt_take(void);
