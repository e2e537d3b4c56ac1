/* `tightbeam logs`: a conversation's log, for a person to read. */
#pragma once

#include <stdbool.h>

int tb_logs_main(int argc, char **argv);
/* For `tightbeam-daemon logs`: shows the default conversation, and returns the exit status. Only a
 * terminal gets the log formatted; a pipe or a file gets it unchanged. */
int tb_logs_show_default(const char *history_dir, bool follows);
