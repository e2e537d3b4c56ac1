/* `tightbeam reset`: makes a running controller start a conversation with an empty history. */
#pragma once

int tb_reset_main(int argc, char **argv);
