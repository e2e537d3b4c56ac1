/* `tightbeam-daemon send`: sends a message to the sidecar's agent, and prints the reply. */
#pragma once

int tb_send_main(int argc, char **argv, const char *usage);
