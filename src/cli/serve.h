/* The command with no name: runs a controller or a Job, checks its file, or signals a master. */
#pragma once

int tb_serve_main(int argc, char **argv);
