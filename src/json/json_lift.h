/* jansson reads a string at some 50 MB a second, and long strings are most of a history. So they
 * are lifted out of the text before it is parsed, and put into the result afterwards. */
#pragma once

#include "core/str.h"

#include <jansson.h>

/* What json_loadb would give; `flags` must allow NUL. Returns NULL if there is nothing to lift or
 * the text is in any way unusual, which leaves it to json_loadb to judge. */
json_t *tb_json_load_lifted(tb_str_t text, size_t flags);
