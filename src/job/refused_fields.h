/* The URLs and models at which a server has refused the field that we add to a request. Relayed
 * turns find that out, and own turns use it too. */
#pragma once

#include "core/crypto.h"
#include "provider/provider.h"

#define TB_REFUSED_FIELDS_MAX 16

/* The oldest is forgotten first. Starts as {0}, and lasts as long as the Job. */
typedef struct {
    tb_hash_t targets[TB_REFUSED_FIELDS_MAX];
    size_t count; /* Of all that were ever added. */
} tb_refused_fields_t;

bool tb_refused_fields_has(const tb_refused_fields_t *refused, const tb_target_t *target,
                           tb_endpoint_t endpoint);
/* Only for a request that has succeeded without the field. An agent can make a server name any
 * field in an error, and must not be able to turn ours off that way. */
void tb_refused_fields_add(tb_refused_fields_t *refused, const tb_target_t *target,
                           tb_endpoint_t endpoint);
