/* Tells which client a service account's token belongs to. A signature is checked once, and the
 * token is then remembered by its hash until the cluster's keys change. */
#pragma once

#include "host/host.h"

typedef struct tb_accounts tb_accounts_t;

/* Why a caller was not identified, if there is more to say than that its token is wrong. */
typedef struct {
    const char *cause; /* With its remedy. A static text, or NULL. */
    bool is_temporary; /* The same call may succeed later. */
} tb_denial_t;

/* What a call that lasts has to know of its token. */
typedef struct {
    tb_hash_t key;     /* For tb_conf_client_with_token. */
    tb_ms_t not_after; /* In UTC, or TB_NEVER. */
} tb_credential_t;

/* Calls `fetch_keys` when a token names an unknown key, at most once in TB_KEY_FETCH_GAP. */
tb_accounts_t *tb_accounts_new(tb_host_t *host, void (*fetch_keys)(void));
void tb_accounts_free(tb_accounts_t *accounts);
/* `hash` is that of `token`. Returns NULL if it may not call, and may then fill `denial`. */
const tb_client_conf_t *tb_accounts_identify(tb_accounts_t *accounts, tb_str_t token,
                                             const tb_hash_t *hash, tb_denial_t *denial);
/* For the token with that hash, of any kind, just after it has been identified. */
tb_credential_t tb_accounts_credential(const tb_accounts_t *accounts, const tb_hash_t *hash);
