/* A child's side of the master's watchdog (process/watchdog.h). The master puts a byte, the ping,
 * into a pipe. The child shows that it is alive by taking it out, which its event loop does. */
#pragma once

void tb_heartbeat_start(int fd); /* Takes over `fd`, the pipe's reading end. */
/* Has `callback` run whenever the event loop has taken a ping. */
void tb_heartbeat_on_ping(void (*callback)(void *ctx), void *ctx);
/* For work that keeps the event loop waiting for long, each time it has got further. Costs one
 * system call, and does nothing in a process that has no master. */
void tb_heartbeat_progress(void);
