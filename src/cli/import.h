/* `tightbeam import`: reads a tar archive from stdin into the history. */
#pragma once

int tb_import_main(int argc, char **argv);
