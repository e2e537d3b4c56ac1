/* `tightbeam verify` checks the hash chain of conversation logs. `tightbeam repair` runs the
 * same check, and moves the damaged lines to a separate file. */
#pragma once

int tb_verify_main(int argc, char **argv);
int tb_repair_main(int argc, char **argv);
