/* `tightbeam reset`: makes a running controller start a conversation with an empty history. */
#pragma once

int tb_reset_main(int argc, char **argv);
/* The same for tightbeam-daemon. `conf_path` is used unless there is a -c option. */
int tb_reset_run(int argc, char **argv, const char *conf_path, const char *usage);
