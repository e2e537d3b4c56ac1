/* tightbeam-daemon send */
#pragma once

int tb_send_main(int argc, char **argv);
