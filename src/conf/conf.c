#include "conf/conf.h"

#include <stdlib.h>
#include <string.h>

/* A row of the index of tokens, which is sorted by hash. */
typedef struct {
    tb_hash_t hash;
    uint32_t client; /* Its position among the clients. */
} token_t;

_Static_assert(sizeof(tb_model_t) % _Alignof(tb_client_conf_t) == 0 &&
                   sizeof(tb_channel_t) % _Alignof(tb_client_conf_t) == 0,
               "the clients must be aligned after any catalog");

const tb_channel_t *tb_conf_channels(const tb_conf_t *conf) {
    return (const tb_channel_t *)(conf->models + conf->model_count);
}

tb_str_t tb_conf_catalog(const tb_conf_t *conf) {
    return (tb_str_t){(const char *)conf->models, conf->model_count * sizeof(tb_model_t) +
                                                      conf->channel_count * sizeof(tb_channel_t)};
}

const tb_client_conf_t *tb_conf_clients(const tb_conf_t *conf) {
    return (const tb_client_conf_t *)(tb_conf_channels(conf) + conf->channel_count);
}

static const token_t *tokens_of(const tb_conf_t *conf) {
    return (const token_t *)(tb_conf_clients(conf) + conf->client_count);
}

static size_t size_after_catalog(const tb_conf_t *conf) {
    return conf->client_count * sizeof(tb_client_conf_t) + conf->token_count * sizeof(token_t);
}

size_t tb_conf_size(const tb_conf_t *conf) {
    return sizeof *conf + tb_conf_catalog(conf).len + size_after_catalog(conf);
}

tb_conf_t *tb_conf_with_catalog(const tb_conf_t *conf, tb_str_t catalog, size_t model_count) {
    if (model_count > catalog.len / sizeof(tb_model_t))
        return NULL;
    const size_t channel_bytes = catalog.len - model_count * sizeof(tb_model_t);
    if (channel_bytes % sizeof(tb_channel_t) != 0)
        return NULL;
    tb_conf_t *copy = tb_alloc(sizeof *copy + catalog.len + size_after_catalog(conf));
    memcpy(copy, conf, sizeof *conf);
    if (catalog.len > 0)
        memcpy(copy->models, catalog.ptr, catalog.len);
    copy->awaits_catalog = false;
    copy->model_count = model_count;
    copy->channel_count = channel_bytes / sizeof(tb_channel_t);
    memcpy((char *)copy->models + catalog.len, tb_conf_clients(conf), size_after_catalog(conf));
    return copy;
}

bool tb_conf_shares_token_with(const tb_conf_t *conf, const tb_client_conf_t *client) {
    return conf->grpc.auth == TB_AUTH_TOKEN && strcmp(client->name, TB_DEFAULT_CLIENT) == 0;
}

tb_conf_t *tb_conf_with_clients(const tb_conf_t *conf, const tb_client_conf_t *clients,
                                size_t count) {
    const size_t kept = sizeof *conf + tb_conf_catalog(conf).len;
    const size_t token_room = count * (TB_CLIENT_TOKENS_MAX + 1) + 1;
    tb_conf_t *copy = tb_alloc(kept + count * sizeof *clients + token_room * sizeof(token_t));
    memcpy(copy, conf, kept);
    copy->has_clients = true;
    copy->awaits_clients = false;
    copy->client_count = count;
    copy->token_count = 0;
    tb_client_conf_t *sorted = (tb_client_conf_t *)tb_conf_clients(copy);
    token_t *tokens = (token_t *)tokens_of(copy);
    for (size_t i = 0; i < count; i++)
        memcpy(&sorted[i], &clients[i], sizeof *sorted);
    qsort(sorted, count, sizeof *sorted, tb_compare_names);
    for (uint32_t i = 0; i < count; i++) {
        if (tb_conf_shares_token_with(conf, &sorted[i]))
            tokens[copy->token_count++] = (token_t){conf->grpc.token_hash, i};
        if (sorted[i].account.hex[0])
            tokens[copy->token_count++] = (token_t){sorted[i].account, i};
        for (size_t j = 0; j < sorted[i].token_sha256.count; j++)
            tokens[copy->token_count++] = (token_t){sorted[i].token_sha256.items[j], i};
    }
    qsort(tokens, copy->token_count, sizeof *tokens, tb_compare_names);
    return copy;
}

const tb_client_conf_t *tb_conf_client(const tb_conf_t *conf, tb_str_t name) {
    if (!conf->has_clients)
        return tb_str_is(name, TB_DEFAULT_CLIENT) ? &tb_unlimited_client : NULL;
    char key[TB_CLIENT_NAME_SIZE];
    if (!tb_str_copy(key, sizeof key, name) || strlen(key) != name.len)
        return NULL;
    return bsearch(key, tb_conf_clients(conf), conf->client_count, sizeof(tb_client_conf_t),
                   tb_compare_names);
}

/* The time that this takes tells only about a hash, from which no token follows. */
bool tb_conf_agent_has_console_token(const tb_conf_t *conf) {
    const tb_hash_t *hash = &conf->console.token_hash;
    return strcmp(hash->hex, conf->grpc.token_hash.hex) == 0 ||
           bsearch(hash, tokens_of(conf), conf->token_count, sizeof(token_t), tb_compare_names);
}

const tb_client_conf_t *tb_conf_client_with_token(const tb_conf_t *conf, const tb_hash_t *hash) {
    const token_t *first = tokens_of(conf), *end = first + conf->token_count;
    const token_t *found = bsearch(hash, first, conf->token_count, sizeof *first, tb_compare_names);
    if (!found)
        return NULL;
    while (found > first && tb_compare_names(found - 1, hash) == 0)
        found--;
    for (const token_t *same = found; same < end && tb_compare_names(same, hash) == 0; same++)
        if (same->client != found->client)
            return NULL;
    return &tb_conf_clients(conf)[found->client];
}

const tb_model_t *tb_conf_model(const tb_conf_t *conf, tb_str_t name) {
    for (size_t i = 0; i < conf->model_count; i++)
        if (tb_str_is(name, conf->models[i].name))
            return &conf->models[i];
    return NULL;
}

const tb_model_t *tb_conf_usable_model(const tb_conf_t *conf, const tb_client_conf_t *client,
                                       tb_str_t name) {
    const tb_model_t *model = tb_conf_model(conf, name);
    return model && tb_client_may_use(client, model->name) ? model : NULL;
}

const tb_model_t *tb_conf_next_usable_model(const tb_conf_t *conf, const tb_client_conf_t *client,
                                            const tb_model_t *after) {
    for (const tb_model_t *model = after ? after + 1 : conf->models;
         model < conf->models + conf->model_count; model++)
        if (tb_client_may_use(client, model->name))
            return model;
    return NULL;
}

const tb_model_t *tb_conf_default_model(const tb_conf_t *conf, const tb_client_conf_t *client) {
    if (conf->default_model[0] && tb_client_may_use(client, conf->default_model))
        return tb_conf_model(conf, tb_str(conf->default_model));
    const tb_model_t *model = tb_conf_usable_model(conf, client, TB_STR("default"));
    return model ? model : tb_conf_next_usable_model(conf, client, NULL);
}

const tb_channel_t *tb_conf_channel(const tb_conf_t *conf, tb_str_t name) {
    const tb_channel_t *channels = tb_conf_channels(conf);
    for (size_t i = 0; i < conf->channel_count; i++)
        if (tb_str_is(name, channels[i].name))
            return &channels[i];
    return NULL;
}

bool tb_conf_needs_token(const tb_conf_t *conf) {
    return conf->has_clients || conf->grpc.auth == TB_AUTH_TOKEN;
}
