/* `tightbeam chat`: an agent for a person, or for a shell script. */
#pragma once

/* argv[0] is "chat", and SIGPIPE is ignored. Returns the exit status. */
int tb_chat_main(int argc, char **argv);
