/* Turns signals into bytes on a pipe, so that a command can wait for them with poll and cannot miss
 * one. signalfd does not fit: it needs the signal to be blocked in every thread, including those
 * that libraries start. */
#pragma once

#include <signal.h>
#include <stdbool.h>

typedef struct {
    int fd; /* Readable while a signal waits to be taken. */
    int write_fd;
} tb_signals_t;

tb_signals_t tb_signals_open(void);
/* Queues the signal from now on. Returns the previous handler, which signal() can restore. */
sighandler_t tb_signals_catch(const tb_signals_t *signals, int number);
int tb_signals_take(const tb_signals_t *signals); /* Returns the next queued signal, or 0. */
void tb_signals_close(const tb_signals_t *signals);

/* SIGINT has its own queue. The first call of either function below starts catching SIGINT, for
 * the rest of the process's life. */
int tb_interrupt_fd(void);
bool tb_interrupt_take(void); /* Empties the queue. True if it was not empty. */
/* Ends the process as Ctrl-C does by default, so that a shell leaves its loop or script too. A
 * container's first process cannot end so; there it returns the exit status to use. */
int tb_interrupt_end_process(void);
