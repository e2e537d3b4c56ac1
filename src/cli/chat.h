/* `tightbeam chat`: talks to a model through the controller, at a prompt or from a shell script. */
#pragma once

/* argv[0] is "chat", and SIGPIPE is ignored. Returns the exit status. */
int tb_chat_main(int argc, char **argv);
