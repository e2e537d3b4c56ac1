#include "job/refused_fields.h"

static tb_hash_t hash_target(const tb_target_t *target, tb_endpoint_t endpoint) {
    const tb_str_t parts[] = {TB_BYTES_OF(endpoint), target->base_url.origin, target->base_url.path,
                              TB_STR(" "), target->model};
    return tb_sha256_joined(parts, TB_COUNT(parts));
}

bool tb_refused_fields_has(const tb_refused_fields_t *refused, const tb_target_t *target,
                           tb_endpoint_t endpoint) {
    if (refused->count == 0)
        return false;
    const tb_hash_t hash = hash_target(target, endpoint);
    for (size_t i = 0; i < TB_REFUSED_FIELDS_MAX; i++)
        if (strcmp(refused->targets[i].hex, hash.hex) == 0)
            return true;
    return false;
}

void tb_refused_fields_add(tb_refused_fields_t *refused, const tb_target_t *target,
                           tb_endpoint_t endpoint) {
    if (!tb_refused_fields_has(refused, target, endpoint))
        refused->targets[refused->count++ % TB_REFUSED_FIELDS_MAX] = hash_target(target, endpoint);
}
