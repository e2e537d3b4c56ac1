/* `tightbeam usage`: who spent what. It reads the history's spending file, so it needs no running
 * instance. */
#pragma once

int tb_usage_main(int argc, char **argv);
