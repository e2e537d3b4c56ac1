#include "conf/load_clients.h"

#include "conf/table.h"
#include "core/file.h"
#include "core/guard.h"

#include <stdlib.h>

bool tb_conf_read_token(const char *setting, const char *path, tb_hash_t *hash, tb_err_t *err) {
    tb_guard_memory();
    char token[TB_TOKEN_SIZE];
    bool ok = tb_file_read_value(path, token, sizeof token, err);
    if (ok && !*token)
        ok = tb_fail(err, "%s is empty", path);
    if (!ok)
        tb_err_set(err, "%s; put the agents' token there, on one line", err->text);
    ok = ok && tb_value_check(TB_VALUE_SECRET, path, tb_str(token), err);
    *hash = tb_sha256(tb_str(token));
    explicit_bzero(token, sizeof token);
    return ok || tb_fail(err, "%s: %s", setting, err->text);
}

static bool read_shared_token(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    if (!conf->grpc.token_file[0])
        return true;
    conf->grpc.auth = TB_AUTH_TOKEN;
    return tb_conf_read_token("grpc.token_file", conf->grpc.token_file, &conf->grpc.token_hash,
                              err) ||
           tb_conf_file_locate_error(file, tb_conf_find(file, "grpc.token_file"), err);
}

static bool add_token(tb_client_conf_t *client, const char *setting, const tb_hash_t *hash,
                      tb_err_t *err) {
    return tb_token_hashes_add(&client->token_sha256, tb_str(hash->hex), err) ||
           tb_fail(err, "%s %s", setting, err->text);
}

/* renew_tokens.c relies on the order in which this adds the hashes. */
static bool complete_client(const tb_conf_t *conf, tb_client_conf_t *client, tb_err_t *err) {
    if (!tb_client_name_valid(tb_str(client->name)))
        return tb_fail(err,
                       "a client needs a name of 1 to 63 small letters, digits and \"-\"; write "
                       "one such as name = \"ci\";");
    tb_hash_t hash;
    if (client->token_file[0] &&
        !(tb_conf_read_token("token_file", client->token_file, &hash, err) &&
          add_token(client, "token_file", &hash, err)))
        return false;
    return !tb_conf_shares_token_with(conf, client) ||
           add_token(client, "grpc.token_file", &conf->grpc.token_hash, err);
}

static bool read_client(const tb_conf_file_t *file, const tb_conf_t *conf,
                        const config_setting_t *group, tb_client_conf_t *client, tb_err_t *err) {
    if (!config_setting_is_group(group))
        tb_err_set(err, "each client must be a group; put { } around it");
    else if (!tb_directives_read(file, tb_client_directives, group, client, err))
        return false;
    else if (complete_client(conf, client, err))
        return true;
    return tb_conf_file_locate_error(file, group, err);
}

/* `conf` has all the clients, sorted. */
static bool check_client(const tb_conf_t *conf, const tb_client_conf_t *client, tb_err_t *err) {
    const tb_client_conf_t *first = tb_conf_clients(conf);
    const tb_client_conf_t *found = tb_conf_client(conf, tb_str(client->name));
    if ((found > first && tb_compare_names(found - 1, found) == 0) ||
        (found + 1 < first + conf->client_count && tb_compare_names(found + 1, found) == 0))
        return tb_fail(err, "two clients are named \"%s\"; rename one", client->name);
    for (size_t i = 0; i < client->token_sha256.count; i++)
        if (!tb_conf_client_with_token(conf, &client->token_sha256.items[i]))
            return tb_fail(err, "client \"%s\" has the same token as another; give each its own",
                           client->name);
    TB_GLOBS_EACH (name, &client->models.globs)
        if (!conf->awaits_catalog && !strchr(name, '*') && !tb_conf_model(conf, tb_str(name)))
            return tb_fail(err,
                           "models has \"%s\", but no model has that name; write a model's "
                           "name, not one of its aliases",
                           name);
    return true;
}

static bool read_clients(const tb_conf_file_t *file, const config_setting_t *list, size_t count,
                         tb_conf_t **conf, tb_err_t *err) {
    tb_client_conf_t *clients = tb_alloc((count + 1) * sizeof *clients);
    bool ok = true;
    for (unsigned i = 0; ok && i < count; i++)
        ok = read_client(file, *conf, config_setting_get_elem(list, i), &clients[i], err);
    if (ok) {
        tb_conf_t *whole = tb_conf_with_clients(*conf, clients, count);
        free(*conf);
        *conf = whole;
    }
    for (unsigned i = 0; ok && i < count; i++)
        ok = check_client(*conf, &clients[i], err) ||
             tb_conf_file_locate_error(file, config_setting_get_elem(list, i), err);
    free(clients);
    return ok;
}

static bool check_channels(const tb_conf_t *conf, tb_err_t *err) {
    for (size_t i = 0; i < conf->channel_count; i++) {
        const tb_channel_t *channel = &tb_conf_channels(conf)[i];
        const char *client = tb_channel_client(channel);
        if (!tb_conf_client(conf, tb_str(client)))
            return tb_fail(err,
                           "the messages of channel \"%s\" go to client \"%s\", which is not in "
                           "clients; add it there, or set the channel's client",
                           channel->name, client);
        if (channel->target_model[0] &&
            !tb_client_may_use(tb_conf_client(conf, tb_str(client)), channel->target_model))
            return tb_fail(err,
                           "channel \"%s\" has the target_model \"%s\", which its client \"%s\" "
                           "may not use; add it to that client's models, or name another",
                           channel->name, channel->target_model, client);
    }
    return true;
}

static bool await_resources(const tb_conf_file_t *file, tb_conf_t *conf, tb_err_t *err) {
    conf->has_clients = conf->awaits_clients = true;
    if (!conf->awaits_catalog)
        tb_err_set(err, "kubernetes.clients needs the kubernetes launcher; remove it, and list the "
                        "clients in clients");
    else if (tb_conf_find(file, "clients"))
        tb_err_set(err, "with kubernetes.clients, the clients are TightbeamClient resources; "
                        "remove either that or clients");
    else
        return true;
    return tb_conf_file_locate_error(file, tb_conf_find(file, "kubernetes.clients"), err);
}

bool tb_conf_load_clients(const tb_conf_file_t *file, size_t count, tb_conf_t **conf,
                          tb_err_t *err) {
    const config_setting_t *list = tb_conf_find(file, "clients");
    if (list && (*conf)->mode != TB_MODE_CONTROLLER) {
        tb_err_set(err, "only a controller has clients; remove the setting");
        return tb_conf_file_locate_error(file, list, err);
    }
    if ((*conf)->mode == TB_MODE_JOB)
        return true;
    return read_shared_token(file, *conf, err) &&
           (!(*conf)->kubernetes.clients || await_resources(file, *conf, err)) &&
           (!list || read_clients(file, list, count, conf, err)) &&
           (check_channels(*conf, err) ||
            tb_conf_file_locate_error(file, tb_conf_find(file, "channels"), err));
}
