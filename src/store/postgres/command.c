#include "store/postgres/command.h"

#include "core/crypto.h"

#include <stdlib.h>

static bool load_key(tb_pg_command_t *command, tb_err_t *err) {
    const char *file = command->conf->history.signing_key_file;
    if (!file[0])
        return true;
    tb_buf_t pem = {0};
    command->key = tb_signing_key_load(file, &pem, err);
    tb_buf_wipe(&pem);
    return command->key != NULL;
}

static bool connect_to_database(tb_pg_command_t *command, tb_err_t *err) {
    static const tb_pg_statement_t begin = {.sql = "SELECT begin_command($1)"};
    command->pg = tb_pg_new(command->conf->history.postgres_file, TB_PG_WRITING_COMMAND);
    tb_id_t id = tb_random_id();
    id.hex[15] = '\0'; /* So that the number is positive. */
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, strtoll(id.hex, NULL, 16));
    return tb_pg_do(command->pg, &begin, &params, err);
}

tb_pg_command_t *tb_pg_command_open(const char *conf_path, tb_err_t *err) {
    tb_pg_command_t *command = tb_alloc(sizeof *command);
    command->conf = tb_conf_load(conf_path, NULL, err);
    if (command->conf && load_key(command, err) && connect_to_database(command, err))
        return command;
    tb_pg_command_close(command);
    return NULL;
}

void tb_pg_command_close(tb_pg_command_t *command) {
    if (!command)
        return;
    tb_pg_free(command->pg);
    tb_signing_key_free(command->key);
    free(command->conf);
    free(command);
}
