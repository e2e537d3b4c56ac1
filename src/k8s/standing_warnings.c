#include "k8s/standing_warnings.h"

#include "core/crypto.h"
#include "core/err.h"
#include "core/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void tb_standing_warn(tb_standing_warnings_t *warnings, const char *format, ...) {
    tb_err_t line;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(line.text, sizeof line.text, format, arguments);
    va_end(arguments);
    const tb_hash_t hash = tb_sha256(tb_str(line.text));
    if (tb_map_get(&warnings->present, hash.hex))
        return;
    tb_hash_t *kept = tb_alloc(sizeof *kept);
    *kept = hash;
    tb_map_add(&warnings->present, kept);
    if (!tb_map_get(&warnings->earlier, hash.hex))
        tb_log(TB_WARN, "%s", line.text);
}

void tb_standing_warnings_end_round(tb_standing_warnings_t *warnings) {
    for (tb_hash_t *hash; (hash = tb_map_any(&warnings->earlier));) {
        tb_map_remove(&warnings->earlier, hash);
        free(hash);
    }
    warnings->earlier = warnings->present;
    warnings->present = (tb_map_t){0};
}
