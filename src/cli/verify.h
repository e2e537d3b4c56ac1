/* `tightbeam verify` checks logs against their hash chains and their checkpoints (store/verify.h).
 */
#pragma once

int tb_verify_main(int argc, char **argv);
