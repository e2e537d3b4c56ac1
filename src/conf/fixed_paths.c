#include "conf/fixed_paths.h"

#include "core/str.h"

#include <stdio.h>
#include <stdlib.h>

tb_path_t tb_fixed_path(const char *path) {
    tb_str_t prefix = tb_str(getenv("TIGHTBEAM_PREFIX"));
    while (tb_str_take_end(&prefix, "/"))
        continue;
    tb_path_t prefixed;
    snprintf(prefixed.text, sizeof prefixed.text, "%.*s%s", TB_FMT(prefix), path);
    return prefixed;
}
