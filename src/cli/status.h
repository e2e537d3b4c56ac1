/* `tightbeam status`: shows the state of a running controller. */
#pragma once

int tb_status_main(int argc, char **argv);
/* The same for tightbeam-daemon. `conf_path` is used unless there is a -c option. */
int tb_status_run(int argc, char **argv, const char *conf_path, const char *usage);
