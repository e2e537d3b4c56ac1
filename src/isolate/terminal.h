/* An isolated command never holds the user's terminal. With that it could type into the user's
 * shell (TIOCSTI), or read what the user types there. It gets a pseudo-terminal of its own, and
 * this process copies the keys, the output and the window's size between the two. */
#pragma once

#include "core/err.h"

/* Makes the pseudo-terminal, if standard input, output or error is a terminal. Otherwise this and
 * the other functions do nothing. */
bool tb_terminal_open(tb_err_t *err);
/* In the child: puts the pseudo-terminal in place of each of the three that is a terminal. */
bool tb_terminal_replace(void);
void tb_terminal_start(void); /* Starts to copy. */
/* Gives the user's terminal its own modes back, until tb_terminal_resume. */
void tb_terminal_pause(void);
void tb_terminal_resume(void);
/* Whether the user has typed Ctrl-Z since the last call. */
bool tb_terminal_take_suspend_key(void);
/* Call this once the sandbox has ended. Shows the rest of its output, and restores the modes. */
void tb_terminal_close(void);
