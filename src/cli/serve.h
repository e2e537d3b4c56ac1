/* This folder holds the command line. main.c picks a command by the program's name and first
 * argument, and calls that command's tb_*_main function, which parses the options and returns
 * the exit status. Commands print through screen.h, which escapes control characters so that a
 * message or a log cannot control the terminal.
 *
 * This header is the default command, `tightbeam` with only options. It runs a controller, a Job
 * or the agent runtime, checks a configuration file, or sends a command to a running master. */
#pragma once

int tb_serve_main(int argc, char **argv);
