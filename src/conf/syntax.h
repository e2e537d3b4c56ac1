/* Finds the mistakes that make libconfig skip a part of a file without an error.
 *
 * libconfig takes the end of the file for the end of an open string, comment or @include. And a
 * later quote or comment can close an open one by accident. Either way the settings in between are
 * lost, and one of them may be grpc.token_file. The same pass gives each number to conf/number.h.
 */
#pragma once

#include "core/err.h"

/* On failure, `err` has the cause and the remedy, and `*mistake` points to its place in `text`. */
bool tb_conf_check_syntax(const char *text, const char **mistake, tb_err_t *err);
