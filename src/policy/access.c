#include "policy/access.h"

#include <stdlib.h>

struct tb_access {
    tb_host_t *host;
};

tb_access_t *tb_access_new(tb_host_t *host) {
    tb_access_t *access = tb_alloc(sizeof *access);
    access->host = host;
    return access;
}

void tb_access_free(tb_access_t *access) {
    free(access);
}

const tb_client_conf_t *tb_access_identify(tb_access_t *access, tb_str_t token) {
    const tb_conf_t *conf = tb_host_conf(access->host);
    if (!tb_conf_needs_token(conf))
        return tb_conf_client(conf, TB_STR(TB_DEFAULT_CLIENT));
    if (token.len == 0)
        return NULL;
    const tb_hash_t hash = tb_sha256(token);
    if (conf->has_clients)
        return tb_conf_client_with_token(conf, &hash);
    return tb_secret_eq(tb_str(hash.hex), tb_str(conf->grpc.token_hash.hex))
               ? tb_conf_client(conf, TB_STR(TB_DEFAULT_CLIENT))
               : NULL;
}

const char *tb_access_remedy(const tb_access_t *access) {
    return tb_host_conf(access->host)->has_clients
               ? "the token of one of the controller's clients"
               : "the token in the controller's grpc.token_file";
}
