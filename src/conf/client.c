#include "conf/client.h"

#include <ctype.h>

const tb_client_conf_t tb_unlimited_client = {.name = TB_DEFAULT_CLIENT};

const char *tb_channel_client(const tb_channel_t *channel) {
    return channel->client[0] ? channel->client : TB_DEFAULT_CLIENT;
}

static bool allows(const tb_glob_limit_t *limit, tb_str_t name) {
    return !limit->is_set || tb_globs_match(&limit->globs, name);
}

bool tb_client_may_use(const tb_client_conf_t *client, const char *model_name) {
    return client && allows(&client->models, tb_str(model_name));
}

bool tb_client_may_use_tool(const tb_client_conf_t *client, const tb_model_t *model,
                            tb_str_t type) {
    return client && allows(&client->provider_tools, type) &&
           tb_globs_match(&model->provider_tools, type);
}

tb_hash_t tb_account_key(tb_str_t namespace, tb_str_t name) {
    const tb_str_t parts[] = {namespace, TB_STR("/"), name};
    tb_hash_t key = tb_sha256_joined(parts, TB_COUNT(parts));
    key.hex[0] = '@';
    return key;
}

/* The error quotes nothing, since the text may be the token itself. */
bool tb_token_hashes_add(tb_token_hashes_t *hashes, tb_str_t hex, tb_err_t *err) {
    tb_hash_t hash = {0};
    bool is_hash = hex.len == sizeof hash.hex - 1;
    for (size_t i = 0; is_hash && i < hex.len; i++) {
        is_hash = isxdigit((unsigned char)hex.ptr[i]);
        hash.hex[i] = (char)tolower((unsigned char)hex.ptr[i]);
    }
    if (!is_hash)
        return tb_fail(err, "must be a token's SHA-256 hash, as 64 hexadecimal digits; "
                            "\"tightbeam client add\" prints one");
    if (hashes->count == TB_CLIENT_TOKENS_MAX)
        return tb_fail(err, "makes more tokens than the limit of %d; remove the old ones",
                       TB_CLIENT_TOKENS_MAX);
    hashes->items[hashes->count++] = hash;
    return true;
}
