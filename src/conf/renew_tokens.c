#include "conf/renew_tokens.h"

#include "conf/load_clients.h"
#include "conf/load_console.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* A token that differs from the one in use. */
typedef struct {
    const char *path;
    tb_hash_t *place;        /* In the new configuration. NULL once the change is undone. */
    tb_hash_t *client_place; /* Where a listed client has it; it may be `place`. Else NULL. */
    tb_hash_t previous;
} change_t;

static void warn(const char *cause) {
    tb_log(TB_WARN, "%s (the previous token is still in use)", cause);
}

static void put(const change_t *change, tb_hash_t hash) {
    *change->place = hash;
    if (change->client_place)
        *change->client_place = hash;
}

static void read_again(tb_conf_t *conf, const char *setting, change_t change, tb_buf_t *changes) {
    struct stat status;
    /* A pipe, such as /dev/stdin, can be read only once. */
    if (stat(change.path, &status) == 0 && !S_ISREG(status.st_mode))
        return;
    tb_hash_t hash;
    tb_err_t err;
    if (!(change.place == &conf->console.token_hash
              ? tb_conf_read_console_token(change.path, &hash, &err)
              : tb_conf_read_token(setting, change.path, &hash, &err))) {
        warn(err.text);
    } else if (strcmp(hash.hex, change.place->hex) != 0) {
        change.previous = *change.place;
        put(&change, hash);
        tb_buf_add(changes, TB_BYTES_OF(change));
    }
}

static void read_all_again(tb_conf_t *conf, tb_buf_t *changes) {
    change_t shared = {.path = conf->grpc.token_file, .place = &conf->grpc.token_hash};
    tb_client_conf_t *clients = (tb_client_conf_t *)tb_conf_clients(conf);
    for (size_t i = 0; !conf->kubernetes.clients && i < conf->client_count; i++) {
        /* A client's hashes end with that of its own file, and then that of the shared one. */
        tb_hash_t *end = clients[i].token_sha256.items + clients[i].token_sha256.count;
        if (tb_conf_shares_token_with(conf, &clients[i]))
            shared.client_place = --end;
        if (clients[i].token_file[0])
            read_again(conf, "token_file",
                       (change_t){.path = clients[i].token_file,
                                  .place = end - 1,
                                  .client_place = end - 1},
                       changes);
    }
    if (shared.path[0])
        read_again(conf, "grpc.token_file", shared, changes);
    if (conf->console.listen[0])
        read_again(conf, "console.token_file",
                   (change_t){.path = conf->console.token_file, .place = &conf->console.token_hash},
                   changes);
}

static tb_conf_t *copy_of(const tb_conf_t *conf) {
    return memcpy(tb_alloc(tb_conf_size(conf)), conf, tb_conf_size(conf));
}

static tb_conf_t *with_new_index(const tb_conf_t *conf) {
    return conf->client_count > 0
               ? tb_conf_with_clients(conf, tb_conf_clients(conf), conf->client_count)
               : copy_of(conf);
}

static bool is_anothers_token(const tb_conf_t *conf, const change_t *change) {
    if (change->client_place && !tb_conf_client_with_token(conf, change->place))
        return true;
    return strcmp(change->place->hex, conf->console.token_hash.hex) == 0 &&
           tb_conf_agent_has_console_token(conf);
}

/* Returns whether there was any. `indexed` has all the changes that still stand. */
static bool undo_duplicates(const tb_conf_t *indexed, const tb_buf_t *changes) {
    bool has_undone = false;
    change_t *items = (change_t *)changes->data;
    for (size_t i = 0; i < changes->len / sizeof *items; i++) {
        if (!items[i].place || !is_anothers_token(indexed, &items[i]))
            continue;
        tb_err_t cause;
        tb_err_set(&cause,
                   "%s now has the token of another client or of the console; give each its own",
                   items[i].path);
        warn(cause.text);
        put(&items[i], items[i].previous);
        items[i].place = NULL;
        has_undone = true;
    }
    return has_undone;
}

/* The changes are judged together, so that a token can move from one client to another. */
tb_conf_t *tb_conf_renew_tokens(const tb_conf_t *running) {
    tb_conf_t *draft = copy_of(running);
    tb_buf_t changes = {0};
    read_all_again(draft, &changes);
    if (changes.len == 0)
        return draft;
    tb_conf_t *conf = with_new_index(draft);
    while (undo_duplicates(conf, &changes)) {
        free(conf);
        conf = with_new_index(draft);
    }
    tb_buf_free(&changes);
    free(draft);
    return conf;
}
