/* `tightbeam-daemon watch`: prints the agent's text for every task, until Ctrl-C. */
#pragma once

int tb_watch_run(void); /* Returns the exit status. */
