/* What a command needs to change the history in a database. Unlike a directory, a database takes
 * several writers, so a command does its work itself, whether or not any replica runs. */
#pragma once

#include "conf/conf.h"
#include "core/signing.h"
#include "store/postgres/connection.h"

typedef struct {
    tb_conf_t *conf;
    tb_pg_t *pg;           /* It has a session id, which no other connection will have. */
    tb_signing_key_t *key; /* NULL if checkpoints are not signed. */
} tb_pg_command_t;

/* Loads the configuration and connects. Returns NULL after a failure. */
tb_pg_command_t *tb_pg_command_open(const char *conf_path, tb_err_t *err);
void tb_pg_command_close(tb_pg_command_t *command); /* Accepts NULL. */
