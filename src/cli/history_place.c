#include "cli/history_place.h"

#include "cli/admin.h"
#include "history/files.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static bool has_file(const char *dir, const char *name) {
    char path[PATH_MAX + NAME_MAX];
    snprintf(path, sizeof path, "%s/%s", dir, name);
    return access(path, F_OK) == 0;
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
