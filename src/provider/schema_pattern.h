/* Whether a server can compile the regular expression of a schema's "pattern". Servers use the
 * engines of Python, Go and Rust, so no one library can tell. This looks for the common causes of
 * failure: an open bracket, a repeat of nothing, a reversed range, and syntax that some engines
 * lack.
 */
#pragma once

#include "core/str.h"

/* With `only_common_syntax`, these fail too: lookaround, named groups, flags, back references, and
 * escapes such as \p{L}. */
bool tb_schema_pattern_compiles(tb_str_t pattern, bool only_common_syntax);
