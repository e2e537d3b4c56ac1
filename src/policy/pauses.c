#include "policy/pauses.h"

#include "core/map.h"

#include <stdlib.h>

struct tb_pauses {
    const tb_host_t *host;
    tb_map_t names;
};

tb_pauses_t *tb_pauses_new(const tb_host_t *host) {
    tb_pauses_t *pauses = tb_alloc(sizeof *pauses);
    pauses->host = host;
    return pauses;
}

static void resume_all(tb_pauses_t *pauses) {
    for (char *name; (name = tb_map_any(&pauses->names)); free(name))
        tb_map_remove(&pauses->names, name);
}

void tb_pauses_free(tb_pauses_t *pauses) {
    resume_all(pauses);
    free(pauses);
}

static char *find(const tb_pauses_t *pauses, tb_str_t client) {
    char key[TB_CLIENT_NAME_SIZE];
    tb_str_copy(key, sizeof key, client);
    return tb_map_get(&pauses->names, key);
}

void tb_pauses_set(tb_pauses_t *pauses, tb_str_t client, bool is_paused) {
    char *name = find(pauses, client);
    if (is_paused && !name) {
        name = tb_alloc(TB_CLIENT_NAME_SIZE);
        tb_str_copy(name, TB_CLIENT_NAME_SIZE, client);
        tb_map_add(&pauses->names, name);
    } else if (!is_paused && name) {
        tb_map_remove(&pauses->names, name);
        free(name);
    }
}

void tb_pauses_replace(tb_pauses_t *pauses, tb_str_t names) {
    resume_all(pauses);
    for (size_t at = 0; at + TB_CLIENT_NAME_SIZE <= names.len; at += TB_CLIENT_NAME_SIZE)
        tb_pauses_set(pauses, tb_str(names.ptr + at), true);
}

bool tb_pauses_has(const tb_pauses_t *pauses, tb_str_t client) {
    return find(pauses, client) != NULL;
}

const char *tb_pauses_obstacle(const tb_pauses_t *pauses, tb_str_t name) {
    const tb_client_conf_t *client = tb_conf_client(tb_host_conf(pauses->host), name);
    if (!client)
        return "this client has been removed; ask the operator for a new token";
    if (client->paused)
        return "this client is paused; ask the operator to remove its setting \"paused\"";
    if (tb_pauses_has(pauses, name))
        return "this client is paused; ask the operator to run \"tightbeam client resume\"";
    return NULL;
}
