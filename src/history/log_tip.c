#include "history/log_tip.h"

void tb_log_tip_add(tb_log_tip_t *tip, const tb_hash_t *hash, bool is_chained) {
    tip->lines++;
    tip->hash = *hash;
    if (!is_chained)
        tip->unchained_hash =
            tb_sha256_joined((tb_str_t[]){tb_str(tip->unchained_hash.hex), tb_str(hash->hex)}, 2);
}

bool tb_log_tip_eq(const tb_log_tip_t *a, const tb_log_tip_t *b) {
    return a->lines == b->lines && strcmp(a->hash.hex, b->hash.hex) == 0 &&
           strcmp(a->unchained_hash.hex, b->unchained_hash.hex) == 0;
}
