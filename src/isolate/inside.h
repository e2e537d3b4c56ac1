/* The first process in the sandbox. It makes the listener and hands it out, starts the command,
 * passes signals on to it, and reports how it ended. Its exit ends every process in there. */
#pragma once

#define TB_INSIDE_COMMAND "exec-inside" /* No command for people to run. */
#define TB_INSIDE_LINK_FD 3             /* Leads to `tightbeam exec`. */
#define TB_INSIDE_ALLOW_UNIX "unix-sockets"

/* The arguments are the address to listen on, TB_INSIDE_ALLOW_UNIX or "", and the command. */
int tb_inside_main(int argc, char **argv);
