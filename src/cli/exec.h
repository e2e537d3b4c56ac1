/* `tightbeam exec` runs a command so that its calls to models go to the running instance.
 *
 * It finds the instance (exec_instance.c), changes its own environment (exec_variables.c, and
 * exec_trust.c for TLS), adds what the coding agents need beyond the SDKs' variables
 * (exec_agents.c, exec_opencode.c), and then becomes the command. No process stays in
 * between, so the exit status, signals and the terminal are the command's own.
 *
 * With --isolate it lists the paths for a sandbox (exec_view.c), and stays beside the command: see
 * isolate/isolate.h. */
#pragma once

/* Call this before anything has changed the process, since the command inherits it. */
int tb_exec_main(int argc, char **argv);
