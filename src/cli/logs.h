/* `tightbeam logs`: a conversation's log, for a person to read. */
#pragma once

int tb_logs_main(int argc, char **argv);
