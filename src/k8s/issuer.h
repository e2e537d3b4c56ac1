/* Keeps a copy of the cluster's token issuer and its public keys. Every service account may read
 * both, so the Role needs no rule for them. The keys always come from the API server, never from
 * the address in the discovery document, which may be outside the cluster. */
#pragma once

#include "conf/issuer.h"

/* Call once per process, after tb_api_open. `known` is used until a fetch succeeds. `fetched` is
 * called after each fetch, also after one that failed. */
void tb_issuer_open(const tb_issuer_t *known, void (*fetched)(void));
const tb_issuer_t *tb_issuer_get(void); /* NULL until the first fetch has ended. */
void tb_issuer_fetch_soon(void);        /* Keeps to TB_KEY_FETCH_GAP. */
