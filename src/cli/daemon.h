/* tightbeam-daemon: this binary under the sidecar's name. */
#pragma once

#define TB_DAEMON_NAME "tightbeam-daemon"

int tb_daemon_main(int argc, char **argv);
