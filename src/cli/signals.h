/* Signals as events, so that none can come between a check and a wait. A signalfd would not do: it
 * needs the signal blocked in every thread, also in those that libraries start. */
#pragma once

#include <signal.h>
#include <stdbool.h>

typedef struct {
    int fd; /* Readable while a signal waits to be taken. */
    int write_fd;
} tb_signals_t;

tb_signals_t tb_signals_open(void);
/* Queues the signal from now on. Returns the handler that it had, for signal(). */
sighandler_t tb_signals_divert(const tb_signals_t *signals, int number);
int tb_signals_take(const tb_signals_t *signals); /* 0 if none waits. */
void tb_signals_close(const tb_signals_t *signals);

/* Ctrl-C has a queue of its own, from the first call of either until the process ends. */
int tb_interrupt_fd(void);
bool tb_interrupt_take(void); /* Takes all that wait; true if there was one. */
