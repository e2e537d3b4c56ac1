/* `tightbeam status`: shows the state of a running controller. */
#pragma once

int tb_status_main(int argc, char **argv);
