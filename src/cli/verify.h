/* `tightbeam verify` checks logs against their hash chains and their checkpoints (store/verify.h).
 */
#pragma once

#include "archive/export.h"

/* For `export` and `import`. These two print the problems, and return true if there are none. */
bool tb_verify_exported(const tb_reader_t *history, const tb_export_t *export);
bool tb_verify_archive(const tb_reader_t *archive, const char *key_path); /* The key may be NULL. */

int tb_verify_main(int argc, char **argv);
