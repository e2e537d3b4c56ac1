/* Finds the history that a command names or a log's file belongs to, and the instance that runs on
 * a history. */
#pragma once

#include "store/reader.h"

#define TB_HISTORY_DIR_HELP "  DIR                  a history directory, in place of -c FILE\n"

/* What the command line says. With neither, the default configuration file counts. */
typedef struct {
    const char *conf_path, *dir;
} tb_history_place_t;

/* Takes the arguments after the options. False if the history is then named more than once. */
bool tb_history_take_operands(tb_history_place_t *place, char **operands);
const char *tb_history_conf_path(const tb_history_place_t *place);
/* These two refuse a directory that holds no history. The second is as tb_query_command_open. */
tb_reader_t *tb_history_open(const tb_history_place_t *place, tb_err_t *err);
bool tb_history_open_for_queries(const tb_history_place_t *place, tb_err_t *err);

/* False unless `path` is where a history with checkpoints has a log. The log need not exist. */
bool tb_history_of_file(const char *path, char dir[PATH_MAX], char log[TB_LOG_NAME_SIZE]);
/* Has the instance that runs on `history` write its pending checkpoint. False if none runs, or if
 * it cannot be asked, as by another user or for a copy of its history. */
bool tb_history_ask_for_checkpoint(const tb_reader_t *history);
