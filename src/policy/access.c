#include "policy/access.h"

#include <stdlib.h>

struct tb_access {
    tb_host_t *host;
    tb_accounts_t *accounts;
    uint64_t bad_tokens;
    const tb_exec_token_t *exec_tokens;
    size_t exec_token_count;
};

tb_access_t *tb_access_new(tb_host_t *host, void (*fetch_keys)(void)) {
    tb_access_t *access = tb_alloc(sizeof *access);
    access->host = host;
    access->accounts = tb_accounts_new(host, fetch_keys);
    return access;
}

void tb_access_free(tb_access_t *access) {
    tb_accounts_free(access->accounts);
    free(access);
}

void tb_access_set_exec_tokens(tb_access_t *access, const tb_exec_token_t *tokens, size_t count) {
    access->exec_tokens = tokens;
    access->exec_token_count = count;
}

const tb_exec_token_t *tb_access_exec_token(const tb_access_t *access, const tb_hash_t *hash) {
    for (size_t i = 0; i < access->exec_token_count; i++)
        if (strcmp(access->exec_tokens[i].hash.hex, hash->hex) == 0)
            return &access->exec_tokens[i];
    return NULL;
}

const tb_client_conf_t *tb_access_identify(tb_access_t *access, tb_str_t token,
                                           tb_denial_t *denial) {
    const tb_conf_t *conf = tb_host_conf(access->host);
    if (!tb_conf_needs_token(conf))
        return tb_conf_client(conf, TB_STR(TB_DEFAULT_CLIENT));
    if (conf->awaits_clients) {
        *denial =
            (tb_denial_t){"the controller has not been able to list its TightbeamClients yet; try "
                          "again, and if this lasts, apply its CRDs and its Role, as its log says",
                          .is_temporary = true};
        return NULL;
    }
    if (token.len == 0)
        return NULL;
    const tb_hash_t hash = tb_sha256(token);
    const tb_exec_token_t *of_command = tb_access_exec_token(access, &hash);
    if (of_command)
        return tb_conf_client(conf, tb_str(of_command->client));
    if (conf->has_clients) {
        const tb_client_conf_t *client = tb_conf_client_with_token(conf, &hash);
        if (!client && conf->kubernetes.clients)
            client = tb_accounts_identify(access->accounts, token, &hash, denial);
        return client;
    }
    return tb_secret_eq(tb_str(hash.hex), tb_str(conf->grpc.token_hash.hex))
               ? tb_conf_client(conf, TB_STR(TB_DEFAULT_CLIENT))
               : NULL;
}

tb_credential_t tb_access_credential(const tb_access_t *access, tb_str_t token) {
    const tb_hash_t hash = tb_sha256(token);
    return tb_accounts_credential(access->accounts, &hash);
}

void tb_access_count_bad_token(tb_access_t *access) {
    access->bad_tokens++;
}

uint64_t tb_access_bad_tokens(const tb_access_t *access) {
    return access->bad_tokens;
}

const char *tb_access_remedy(const tb_access_t *access) {
    return tb_host_conf(access->host)->has_clients
               ? "the token of one of the controller's clients"
               : "the token in the controller's grpc.token_file";
}
