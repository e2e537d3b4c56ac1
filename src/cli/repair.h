/* `tightbeam repair` moves a log's damaged lines to a separate file, and has a checkpoint record
 * that. It is also how the operator accepts a log that differs from its checkpoints. */
#pragma once

int tb_repair_main(int argc, char **argv);
