/* `tightbeam erase`, and `tightbeam-daemon erase`. */
#pragma once

int tb_erase_main(int argc, char **argv);
int tb_erase_run(int argc, char **argv, const char *conf_path, const char *usage);
