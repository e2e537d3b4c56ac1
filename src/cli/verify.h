/* `tightbeam verify` and `tightbeam repair`. */
#pragma once

int tb_verify_main(int argc, char **argv);
int tb_repair_main(int argc, char **argv);
