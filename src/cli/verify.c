#include "cli/verify.h"

#include "cli/screen.h"
#include "core/file.h"
#include "history/layout.h"
#include "store/repair.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#define PROBLEMS_SHOWN 20

/* Prints the first PROBLEMS_SHOWN problems, and returns the number of all problems. */
static size_t show_problems(const tb_log_check_t *check, const char *path) {
    size_t count = 0;
    for (size_t i = 0; i < check->count; i++) {
        const char *problem = tb_log_check_problem(check, i);
        if (problem && ++count <= PROBLEMS_SHOWN)
            tb_screen_note("%s:%" PRIu64 ": %s", path, check->lines[i].number, problem);
    }
    if (count > PROBLEMS_SHOWN)
        tb_screen_note("%s: and %zu more", path, count - PROBLEMS_SHOWN);
    return count;
}

/* ---- verify ---- */

static void show_intact_log(const tb_log_check_t *check, const char *path) {
    if (check->count == 0) {
        tb_screen_line("%s: ok, and empty", path);
        return;
    }
    size_t unchained = 0;
    for (size_t i = 0; i < check->count; i++)
        unchained += !check->lines[i].chain_link.is_present;
    const tb_checked_line_t *last = &check->lines[check->count - 1];
    tb_screen_line("%s: ok; line %" PRIu64 " has hash %s", path, last->number, last->hash.hex);
    if (unchained > 0)
        tb_screen_line("%s: %zu of %zu lines have no hash of the line before, as in the Rust "
                       "program's logs, so a change to them may not show",
                       path, unchained, check->count);
}

static int verify_file(const char *path) {
    tb_log_check_t check = {0};
    tb_err_t err;
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    bool ok = fd >= 0 ? tb_log_check_run(&check, fd, path, &err)
                      : tb_fail_errno(&err, "cannot read %s", path);
    if (ok && show_problems(&check, path) > 0)
        ok = tb_fail(&err, "%s is damaged; restore it, or run \"tightbeam repair\" on it", path);
    if (ok)
        show_intact_log(&check, path);
    tb_log_check_free(&check);
    tb_close(fd);
    return ok ? 0 : tb_screen_fail(&err);
}

static int is_log(const struct dirent *entry) {
    return !tb_str_starts(tb_str(entry->d_name), "checkpoints.") &&
           tb_str_take_end(&(tb_str_t){entry->d_name, tb_str(entry->d_name).len}, ".ndjson");
}

/* Returns the number of logs in `dir`, or -1 if `dir` cannot be listed. */
static int verify_directory(const char *dir, int *status) {
    struct dirent **entries;
    const int count = scandir(dir, &entries, is_log, alphasort);
    for (int i = 0; i < count; i++) {
        char path[PATH_MAX + sizeof entries[i]->d_name];
        snprintf(path, sizeof path, "%s/%s", dir, entries[i]->d_name);
        *status |= verify_file(path);
        free(entries[i]);
    }
    if (count >= 0)
        free(entries);
    return count;
}

/* For a directory that could not be listed. */
static int fail_unless_missing(const char *dir) {
    if (errno == ENOENT)
        return 0;
    tb_err_t err;
    tb_err_set_errno(&err, "cannot read %s", dir);
    return tb_screen_fail(&err);
}

/* Returns the number of logs in the client's directory, or -1 if `dir` cannot be listed. */
static int verify_client(const char *dir, int *status) {
    const int count = verify_directory(dir, status);
    if (count < 0)
        return count;
    char conversations_dir[PATH_MAX + sizeof TB_CONVERSATIONS_DIR];
    snprintf(conversations_dir, sizeof conversations_dir, "%s/" TB_CONVERSATIONS_DIR, dir);
    const int conversation_count = verify_directory(conversations_dir, status);
    if (conversation_count < 0)
        *status |= fail_unless_missing(conversations_dir);
    return conversation_count < 0 ? count : count + conversation_count;
}

static int is_client(const struct dirent *entry) {
    const tb_str_t name = tb_str(entry->d_name);
    return tb_client_name_valid(name) && !tb_str_is(name, TB_DEFAULT_CLIENT);
}

/* Returns the number of logs of the clients other than "default". */
static int verify_other_clients(const char *history_dir, int *status) {
    char dir[PATH_MAX];
    snprintf(dir, sizeof dir, "%s/" TB_CLIENTS_DIR, history_dir);
    struct dirent **entries;
    const int client_count = scandir(dir, &entries, is_client, alphasort);
    if (client_count < 0) {
        *status |= fail_unless_missing(dir);
        return 0;
    }
    int total = 0;
    for (int i = 0; i < client_count; i++) {
        tb_client_dir(dir, history_dir, tb_str(entries[i]->d_name));
        const int count = verify_client(dir, status);
        if (count < 0)
            *status |= fail_unless_missing(dir);
        else
            total += count;
        free(entries[i]);
    }
    free(entries);
    return total;
}

static int verify_path(const char *path) {
    int status = 0;
    const int count = verify_client(path, &status);
    if (count < 0)
        return verify_file(path);
    if (count + verify_other_clients(path, &status) > 0 || status != 0)
        return status;
    tb_err_t err;
    tb_err_set(&err, "%s holds no log; name a log, or a controller's history.dir", path);
    return tb_screen_fail(&err);
}

int tb_verify_main(int argc, char **argv) {
    static const char usage[] = "usage: tightbeam verify PATH...\n"
                                "Checks a log, or all logs in a history directory.\n";
    static const struct option options[] = {{"help", no_argument, NULL, 'h'}, {0}};
    const int option = getopt_long(argc, argv, "h", options, NULL);
    if (option != -1 || optind == argc)
        return tb_screen_usage(usage, option == 'h');
    int status = 0;
    while (optind < argc)
        status |= verify_path(argv[optind++]);
    return status;
}

/* ---- repair ---- */

static bool repair_checked_log(tb_log_check_t *check, int fd, const char *path, bool keep_edits,
                               tb_err_t *err) {
    if (show_problems(check, path) == 0) {
        tb_screen_line("%s: ok, so it is unchanged", path);
        return true;
    }
    for (size_t i = 0; keep_edits && i < check->count; i++)
        if (check->lines[i].damage == TB_LINE_CHANGED)
            check->lines[i].damage = TB_LINE_INTACT;
    size_t set_aside;
    if (!tb_repair(check, fd, path, &set_aside, err))
        return false;
    if (set_aside == 0)
        tb_screen_line("%s: repaired; no line was set aside", path);
    else
        tb_screen_line("%s: repaired; %zu of %zu lines set aside in %s" TB_DAMAGED_SUFFIX, path,
                       set_aside, check->count, path);
    return true;
}

static int repair_file(const char *name, bool keep_edits) {
    char path[PATH_MAX];
    tb_log_check_t check = {0};
    tb_err_t err;
    int fd = -1;
    const bool ok = (realpath(name, path) || tb_fail_errno(&err, "cannot open %s", name)) &&
                    (fd = tb_repair_open(path, &err)) >= 0 &&
                    tb_log_check_run(&check, fd, path, &err) &&
                    repair_checked_log(&check, fd, path, keep_edits, &err);
    tb_log_check_free(&check);
    tb_close(fd);
    return ok ? 0 : tb_screen_fail(&err);
}

int tb_repair_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam repair [--keep-edits] FILE\n"
        "Moves a log's damaged lines to FILE" TB_DAMAGED_SUFFIX ", and chains the rest afresh.\n"
        "  --keep-edits  keep the lines that were changed, if they can still be read\n";
    static const struct option options[] = {
        {"keep-edits", no_argument, NULL, 'k'}, {"help", no_argument, NULL, 'h'}, {0}};
    bool keep_edits = false;
    int option;
    while ((option = getopt_long(argc, argv, "h", options, NULL)) == 'k')
        keep_edits = true;
    if (option != -1 || optind != argc - 1)
        return tb_screen_usage(usage, option == 'h');
    return repair_file(argv[optind], keep_edits);
}
