/* `tightbeam checkpoint` prints the newest checkpoint, to be kept elsewhere. */
#pragma once

int tb_checkpoint_main(int argc, char **argv);
