/* The part of loading a configuration that says who may call: the shared token, and the clients. */
#pragma once

#include "conf/conf.h"
#include "conf/file.h"

/* Reads `grpc.token_file` and `clients`, which has `count` items, and checks what refers to them.
 * If `clients` is set, frees `*conf` and puts a larger one in its place. */
bool tb_conf_load_clients(const tb_conf_file_t *file, size_t count, tb_conf_t **conf,
                          tb_err_t *err);
/* Gives the hash of the agents' token in that file, and keeps nothing else of it. */
bool tb_conf_read_token(const char *setting, const char *path, tb_hash_t *hash, tb_err_t *err);
