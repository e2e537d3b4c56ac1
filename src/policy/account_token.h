/* Checks the token that Kubernetes projects into a pod for its service account: a JSON Web Token
 * (RFC 7519) that the cluster has signed. This needs no request to the API server. */
#pragma once

#include "conf/conf.h"

#define TB_TOKEN_AUDIENCE "tightbeam"

typedef enum {
    TB_ACCOUNT_TOKEN_VALID,     /* But for its times, which the caller checks at each use. */
    TB_ACCOUNT_TOKEN_MALFORMED, /* Most likely another kind of token. */
    TB_ACCOUNT_TOKEN_UNKNOWN_KEY,
    TB_ACCOUNT_TOKEN_BAD_SIGNATURE,
    TB_ACCOUNT_TOKEN_OTHER_ISSUER,
    TB_ACCOUNT_TOKEN_OTHER_AUDIENCE,
    TB_ACCOUNT_TOKEN_BAD_CLAIMS, /* It names no service account, or has no expiry. */
} tb_account_token_status_t;

typedef struct {
    tb_hash_t account;             /* See tb_account_key. */
    tb_ms_t not_before, not_after; /* In UTC. */
} tb_account_claims_t;

/* Has OpenSSL read its configuration. For a process that is about to enter its sandbox. */
void tb_account_token_prepare(void);
/* Fills `key_id` unless the token is malformed, and `claims` if it is valid. */
tb_account_token_status_t tb_account_token_verify(const tb_issuer_t *issuer, tb_str_t token,
                                                  char key_id[TB_KEY_ID_SIZE],
                                                  tb_account_claims_t *claims);
