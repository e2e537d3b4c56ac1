/* `tightbeam status` and `tightbeam reset`, which reach a running master by its control socket. */
#pragma once

/* These return the exit status. */
int tb_status_main(int argc, char **argv);
int tb_reset_main(int argc, char **argv);
void tb_operate_on(const char *conf_path); /* The file that those use without -c. */
