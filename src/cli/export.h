/* `tightbeam export`: writes the history, or a part of it, to stdout as a tar archive. */
#pragma once

int tb_export_main(int argc, char **argv);
