/* Tells which client is calling, from the token that it shows. Both front ends ask here. */
#pragma once

#include "policy/accounts.h"

typedef struct tb_access tb_access_t;

tb_access_t *tb_access_new(tb_host_t *host, void (*fetch_keys)(void)); /* See tb_accounts_new. */
void tb_access_free(tb_access_t *access);
/* `token` is empty if the caller has shown none. Returns NULL if it may not call, and may then fill
 * `denial`. The result lasts until the next reload, so a caller keeps only its name. */
const tb_client_conf_t *tb_access_identify(tb_access_t *access, tb_str_t token,
                                           tb_denial_t *denial);
/* For a token that has just been identified. */
tb_credential_t tb_access_credential(const tb_access_t *access, tb_str_t token);
/* For a request that is refused because it has no valid token. */
void tb_access_count_bad_token(tb_access_t *access);
uint64_t tb_access_bad_tokens(const tb_access_t *access);
/* Borrows `tokens` until the next call. */
void tb_access_set_exec_tokens(tb_access_t *access, const tb_exec_token_t *tokens, size_t count);
/* NULL unless a command under `tightbeam exec` has the token with that hash. */
const tb_exec_token_t *tb_access_exec_token(const tb_access_t *access, const tb_hash_t *hash);
/* For a caller that was not identified: where its token has to come from. */
const char *tb_access_remedy(const tb_access_t *access);
