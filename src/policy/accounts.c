#include "policy/accounts.h"

#include "policy/account_token.h"

#include <stdlib.h>

#define CACHE_SLOTS 16384
#define UNKNOWN_KEYS_MAX 16
/* How long a key counts as one that may be new, after a token has first named it. */
#define NEW_KEY_TIME (2 * TB_KEY_FETCH_GAP + TB_SECOND)
/* The API server's clock may be ahead of ours. */
#define CLOCK_SKEW (60 * TB_SECOND)

typedef struct {
    tb_hash_t token;
    tb_account_claims_t claims;
} verified_t;

typedef struct {
    char id[TB_KEY_ID_SIZE];
    tb_ms_t first_seen;
} unknown_key_t;

struct tb_accounts {
    tb_host_t *host;
    void (*fetch_keys)(void);
    /* Each token has one slot, which it takes from any other. NULL until a token is valid. */
    verified_t *cache;
    tb_hash_t cache_revision; /* Of the issuer that the cached tokens were checked against. */
    unknown_key_t unknown_keys[UNKNOWN_KEYS_MAX]; /* A ring. */
    size_t unknown_key_count;
    tb_ms_t next_fetch;
};

static const char *const causes[] = {
    [TB_ACCOUNT_TOKEN_UNKNOWN_KEY] =
        "no key of the controller's cluster has signed it; use a token of that cluster",
    [TB_ACCOUNT_TOKEN_BAD_SIGNATURE] =
        "its signature is not valid; send the projected token as it is in its file",
    [TB_ACCOUNT_TOKEN_OTHER_ISSUER] =
        "its issuer is not the controller's cluster; use a new token of that cluster",
    [TB_ACCOUNT_TOKEN_OTHER_AUDIENCE] =
        ("it is for another audience; project a token with the audience " TB_TOKEN_AUDIENCE),
    [TB_ACCOUNT_TOKEN_BAD_CLAIMS] =
        "it lacks a service account or an expiry; use a token from a projected volume",
};

tb_accounts_t *tb_accounts_new(tb_host_t *host, void (*fetch_keys)(void)) {
    tb_accounts_t *accounts = tb_alloc(sizeof *accounts);
    accounts->host = host;
    accounts->fetch_keys = fetch_keys;
    return accounts;
}

void tb_accounts_free(tb_accounts_t *accounts) {
    free(accounts->cache);
    free(accounts);
}

/* ---- Tokens that have been verified ---- */

static size_t slot_of(const tb_hash_t *token) {
    return strtoul(token->hex + sizeof token->hex - 1 - 8, NULL, 16) % CACHE_SLOTS;
}

static bool is_cache_current(const tb_accounts_t *accounts) {
    const tb_hash_t *revision = &tb_host_conf(accounts->host)->issuer.revision;
    return accounts->cache && strcmp(accounts->cache_revision.hex, revision->hex) == 0;
}

static const tb_account_claims_t *recall(const tb_accounts_t *accounts, const tb_hash_t *token) {
    if (!is_cache_current(accounts))
        return NULL;
    const verified_t *slot = &accounts->cache[slot_of(token)];
    return strcmp(slot->token.hex, token->hex) == 0 ? &slot->claims : NULL;
}

static const tb_account_claims_t *remember(tb_accounts_t *accounts, const verified_t *verified) {
    if (!is_cache_current(accounts)) {
        free(accounts->cache);
        accounts->cache = tb_alloc(CACHE_SLOTS * sizeof *accounts->cache);
        accounts->cache_revision = tb_host_conf(accounts->host)->issuer.revision;
    }
    verified_t *slot = &accounts->cache[slot_of(&verified->token)];
    *slot = *verified;
    return &slot->claims;
}

/* ---- Keys that the cluster may have added ---- */

static tb_ms_t first_seen(tb_accounts_t *accounts, const char id[TB_KEY_ID_SIZE]) {
    for (size_t i = 0; i < UNKNOWN_KEYS_MAX; i++)
        if (strcmp(accounts->unknown_keys[i].id, id) == 0)
            return accounts->unknown_keys[i].first_seen;
    unknown_key_t *key = &accounts->unknown_keys[accounts->unknown_key_count++ % UNKNOWN_KEYS_MAX];
    tb_str_copy(key->id, sizeof key->id, tb_str(id));
    return key->first_seen = tb_host_now(accounts->host);
}

static tb_denial_t deny_unknown_key(tb_accounts_t *accounts, const char id[TB_KEY_ID_SIZE]) {
    if (tb_host_conf(accounts->host)->issuer.key_count == 0)
        return (tb_denial_t){"the controller has not got the cluster's keys, so it cannot check a "
                             "service account's token; try again, and see its log if this lasts",
                             .is_temporary = true};
    const tb_ms_t now = tb_host_now(accounts->host);
    if (now >= accounts->next_fetch) {
        accounts->next_fetch = now + TB_KEY_FETCH_GAP;
        accounts->fetch_keys();
    }
    if (now - first_seen(accounts, id) >= NEW_KEY_TIME)
        return (tb_denial_t){.cause = causes[TB_ACCOUNT_TOKEN_UNKNOWN_KEY]};
    return (tb_denial_t){"the token names a key that the controller does not know, so it is "
                         "fetching the cluster's keys anew; try again",
                         .is_temporary = true};
}

/* ---- Identifying ---- */

static const tb_account_claims_t *verify(tb_accounts_t *accounts, tb_str_t token,
                                         const tb_hash_t *hash, tb_denial_t *denial) {
    verified_t verified = {.token = *hash};
    char key_id[TB_KEY_ID_SIZE];
    const tb_account_token_status_t status = tb_account_token_verify(
        &tb_host_conf(accounts->host)->issuer, token, key_id, &verified.claims);
    if (status == TB_ACCOUNT_TOKEN_VALID)
        return remember(accounts, &verified);
    if (status == TB_ACCOUNT_TOKEN_UNKNOWN_KEY)
        *denial = deny_unknown_key(accounts, key_id);
    else if (status != TB_ACCOUNT_TOKEN_MALFORMED)
        *denial = (tb_denial_t){.cause = causes[status]};
    return NULL;
}

const tb_client_conf_t *tb_accounts_identify(tb_accounts_t *accounts, tb_str_t token,
                                             const tb_hash_t *hash, tb_denial_t *denial) {
    const tb_account_claims_t *claims = recall(accounts, hash);
    if (!claims && !(claims = verify(accounts, token, hash, denial)))
        return NULL;
    const tb_ms_t now = tb_host_utc(accounts->host);
    const tb_client_conf_t *client =
        tb_conf_client_with_token(tb_host_conf(accounts->host), &claims->account);
    if (now >= claims->not_after)
        *denial = (tb_denial_t){.cause = "it has expired; read its file again before each call"};
    else if (now + CLOCK_SKEW < claims->not_before)
        *denial = (tb_denial_t){.cause = "it is not valid yet; check the nodes' clocks"};
    else if (!client)
        *denial = (tb_denial_t){.cause = "no usable TightbeamClient names its service account; "
                                         "create one, or see the controller's log"};
    else
        return client;
    return NULL;
}

tb_credential_t tb_accounts_credential(const tb_accounts_t *accounts, const tb_hash_t *hash) {
    const tb_account_claims_t *claims = recall(accounts, hash);
    return claims && !tb_conf_client_with_token(tb_host_conf(accounts->host), hash)
               ? (tb_credential_t){claims->account, claims->not_after}
               : (tb_credential_t){*hash, TB_NEVER};
}
