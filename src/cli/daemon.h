/* The commands of tightbeam-daemon, the sidecar. It is this same binary, run under another name. */
#pragma once

#define TB_DAEMON_NAME "tightbeam-daemon"

int tb_daemon_main(int argc, char **argv);
