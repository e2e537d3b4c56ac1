#include "cli/history_place.h"

#include "cli/admin.h"
#include "history/files.h"
#include "query/command.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static bool has_file(const char *dir, const char *name) {
    char path[PATH_MAX + NAME_MAX];
    snprintf(path, sizeof path, "%s/%s", dir, name);
    return access(path, F_OK) == 0;
}

bool tb_history_take_operands(tb_history_place_t *place, char **operands) {
    if (operands[0] && (operands[1] || place->dir))
        return false;
    if (operands[0])
        place->dir = operands[0];
    return !(place->conf_path && place->dir);
}

const char *tb_history_conf_path(const tb_history_place_t *place) {
    return place->conf_path ? place->conf_path : TB_CONF_DEFAULT;
}

static bool has_logs(const tb_reader_t *reader) {
    tb_log_listing_t *listing = tb_reader_list(reader);
    const tb_listed_t first = tb_log_listing_next(listing, &(tb_log_info_t){0}, &(tb_err_t){0});
    tb_log_listing_close(listing);
    return first != TB_LISTED_END;
}

tb_reader_t *tb_history_open(const tb_history_place_t *place, tb_err_t *err) {
    if (!place->dir)
        return tb_reader_open_conf_file(tb_history_conf_path(place), err);
    tb_reader_t *reader = tb_reader_open_dir(place->dir, err);
    if (!reader || has_file(place->dir, TB_CHECKPOINTS_FILE) || has_logs(reader))
        return reader;
    tb_reader_close(reader);
    tb_err_set(err,
               "%s holds no history; name the directory that has " TB_CHECKPOINTS_FILE
               ", or give the configuration file to -c",
               place->dir);
    return NULL;
}

bool tb_history_open_for_queries(const tb_history_place_t *place, tb_err_t *err) {
    if (!place->dir)
        return tb_query_command_open(tb_history_conf_path(place), err);
    tb_reader_t *reader = tb_history_open(place, err);
    const bool ok = reader && tb_query_command_open_dir(place->dir, err);
    tb_reader_close(reader);
    return ok;
}

static bool split_path(const char *path, char dir[PATH_MAX], char log[TB_LOG_NAME_SIZE]) {
    for (size_t start = strlen(path); start-- > 0;) {
        if (start > 0 && path[start - 1] != '/')
            continue;
        tb_str_copy(dir, PATH_MAX, start > 0 ? (tb_str_t){path, start - 1} : TB_STR("."));
        if (tb_file_kind(tb_str(path + start), log) == TB_FILE_LOG &&
            (has_file(dir, TB_CHECKPOINTS_FILE) || has_file(dir, TB_CHECKPOINTS_LOOKUP_FILE)))
            return true;
    }
    return false;
}

/* The path is tried as given first, since a directory of logs may be a link to another volume. */
bool tb_history_of_file(const char *path, char dir[PATH_MAX], char log[TB_LOG_NAME_SIZE]) {
    char real[PATH_MAX];
    return split_path(path, dir, log) || (realpath(path, real) && split_path(real, dir, log));
}

bool tb_history_ask_for_checkpoint(const tb_reader_t *history) {
    char pid_file[TB_PATH_SIZE];
    return tb_reader_find_instance(history, pid_file) &&
           tb_admin_ask_log_worker(pid_file, TB_LOG_COMMAND_CHECKPOINT, "", NULL, &(tb_err_t){0});
}
