#include "cli/verify.h"

#include "archive/tar_reader.h"
#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "core/file.h"
#include "core/text_file.h"
#include "history/files.h"
#include "store/postgres/reader.h"
#include "store/verify.h"

#include <fcntl.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define DATABASE_ADVICE "for a history in PostgreSQL, give -c FILE"

#define KEYS_MAX 64
#define KEPT_MAX 4096
#define KEPT_FILE_MAX (64 * TB_MIB)

typedef struct {
    tb_verify_options_t options;
    tb_signing_key_t *keys[KEYS_MAX];
    tb_checkpoint_t *kept;
    tb_pool_t *pool;
    bool is_json;
    tb_buf_t findings;          /* A JSON array that is still open. */
    const tb_reader_t *history; /* The one that is being checked. */
    const tb_export_t *export;  /* What `export` has written of it. */
} run_t;

/* ---- The flags' files ---- */

static bool add_key(run_t *run, const char *path, tb_err_t *err) {
    if (run->options.key_count == KEYS_MAX)
        return tb_fail(err, "--key can be given at most %d times", KEYS_MAX);
    tb_buf_t pem = {0};
    bool ok = tb_text_file_read(path, TB_KEY_FILE_MAX, &pem, err);
    tb_signing_key_t *key = ok ? tb_signing_key_public(tb_buf_str(&pem), err) : NULL;
    tb_buf_wipe(&pem);
    if (key)
        run->keys[run->options.key_count++] = key;
    else if (ok)
        ok = tb_fail(err, "--key: %s %s", path, err->text);
    return ok;
}

static bool add_kept_lines(run_t *run, const char *path, tb_str_t lines, tb_err_t *err) {
    if (tb_str_trim(lines).len == 0)
        return tb_fail(
            err, "--checkpoint: %s is empty; give it what \"tightbeam checkpoint\" printed", path);
    size_t number = 1;
    for (tb_str_t line; tb_str_next_line(&lines, &line); number++) {
        if (tb_str_trim(line).len == 0)
            continue;
        if (run->options.kept_count == KEPT_MAX)
            return tb_fail(err, "--checkpoint takes at most %d checkpoints; give the newest",
                           KEPT_MAX);
        if (!tb_checkpoint_decode(run->pool, line, &run->kept[run->options.kept_count++], err))
            return tb_fail(err,
                           "--checkpoint: %s:%zu: %s; keep each on one line, exactly as "
                           "\"tightbeam checkpoint\" printed it",
                           path, number, err->text);
    }
    return true;
}

static bool add_kept(run_t *run, const char *path, tb_err_t *err) {
    tb_buf_t text = {0};
    const bool ok = tb_text_file_read(path, KEPT_FILE_MAX, &text, err) &&
                    add_kept_lines(run, path, tb_pool_copy(run->pool, tb_buf_str(&text)), err);
    tb_buf_free(&text);
    return ok;
}

/* ---- Output ---- */

static void put_finding(tb_buf_t *out, const tb_finding_t *finding) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "kind", finding->kind);
        tb_json_add_bool(out, "problem", finding->level == TB_FINDING_PROBLEM);
        if (finding->log[0]) {
            const tb_str_t id = tb_conversation_of_log(finding->log);
            tb_json_add_string(out, "client", tb_conversation_id_client(id));
            tb_json_add_string(out, "conversation", tb_conversation_id_name(id));
        }
        tb_json_add_optional(out, "file", tb_str(finding->place));
        if (finding->line > 0)
            tb_json_add_uint(out, "line", finding->line);
        tb_json_add_cstring(out, "text", finding->text);
    }
}

static void on_finding(void *ctx, const tb_finding_t *finding) {
    run_t *run = ctx;
    if (run->is_json) {
        put_finding(&run->findings, finding);
        return;
    }
    tb_buf_t text = {0};
    tb_buf_puts(&text, finding->place);
    if (finding->line > 0)
        tb_buf_printf(&text, ":%" PRIu64, finding->line);
    tb_buf_printf(&text, "%s%s", finding->place[0] ? ": " : "", finding->text);
    /* For one log, stdout ends with its newest hash, which scripts read. */
    if (finding->level == TB_FINDING_PROBLEM || (run->options.only_log && !finding->log[0]))
        tb_screen_note("%s", text.data);
    else
        tb_screen_line("%s", text.data);
    tb_buf_free(&text);
}

static void print_json(run_t *run, const char *path, const tb_verify_result_t *result) {
    tb_buf_t out = {0};
    tb_json_close_array(&run->findings);
    TB_JSON_DOCUMENT (&out) {
        tb_json_add_cstring(&out, "path", path);
        tb_json_add_bool(&out, "verified", result->problems == 0);
        tb_json_add_bool(&out, "signatures_checked", run->options.key_count > 0);
        tb_json_add_uint(&out, "logs", result->logs);
        tb_json_add_uint(&out, "checkpoints", result->checkpoints);
        tb_json_add_raw(&out, "findings", tb_buf_str(&run->findings));
    }
    tb_buf_puts(&out, "\n");
    tb_screen_put(&(tb_screen_t){0}, tb_buf_str(&out));
    tb_buf_free(&out);
}

/* ---- Verifying ---- */

/* If the snapshot fails, so do the reads after it, which report the cause. */
static bool write_checkpoint(void *ctx) {
    const run_t *run = ctx;
    const bool is_written = tb_history_ask_for_checkpoint(run->history);
    return tb_reader_take_snapshot(run->history, &(tb_err_t){0}) && is_written;
}

static tb_verify_result_t fail(run_t *run, const tb_err_t *err) {
    on_finding(run, &(tb_finding_t){TB_FINDING_PROBLEM, "unreadable", "", "", .text = err->text});
    return (tb_verify_result_t){.problems = 1};
}

/* Closes `reader`. */
static tb_verify_result_t verify_history(run_t *run, tb_reader_t *reader, const char *only_log) {
    run->history = reader;
    run->options.only_log = only_log;
    tb_verify_result_t result = tb_verify(reader, &run->options);
    if (result.logs + result.problems + result.checkpoints == 0) {
        tb_err_t err;
        if (tb_pg_reader_connection(reader))
            tb_err_set(&err, "the database holds no log; check history.postgres_file");
        else
            tb_err_set(
                &err,
                "%s holds no log; name a log, or a controller's history.dir; " DATABASE_ADVICE,
                tb_reader_place(reader));
        result = fail(run, &err);
    }
    tb_reader_close(reader);
    return result;
}

static void on_foreign_file(void *run, const char *path) {
    on_finding(run, &(tb_finding_t){TB_FINDING_NOTE, "foreign", "", path,
                                    .text = "is no part of a history, so it is not checked"});
}

static tb_verify_result_t verify_tar(run_t *run, const char *path) {
    const bool is_stdin = strcmp(path, "-") == 0;
    const char *temp_dir = getenv("TMPDIR");
    const tb_tar_source_t source = {.fd =
                                        is_stdin ? STDIN_FILENO : open(path, O_RDONLY | O_CLOEXEC),
                                    .name = is_stdin ? "stdin" : path,
                                    .temp_dir = temp_dir && temp_dir[0] ? temp_dir : "/tmp",
                                    .foreign = on_foreign_file,
                                    .ctx = run};
    tb_err_t err;
    if (source.fd < 0)
        tb_err_set_errno(&err, "cannot read %s", path);
    tb_reader_t *reader = source.fd >= 0 ? tb_tar_read(&source, &err) : NULL;
    if (!is_stdin)
        tb_close(source.fd);
    run->options.allows_extract = true;
    run->options.write_checkpoint = NULL;
    const tb_verify_result_t result = reader ? verify_history(run, reader, NULL) : fail(run, &err);
    run->options.write_checkpoint = write_checkpoint;
    return result;
}

static tb_verify_result_t verify_path(run_t *run, const char *path) {
    if (strcmp(path, "-") == 0 || tb_tar_is_archive(path))
        return verify_tar(run, path);
    char dir[PATH_MAX], log[TB_LOG_NAME_SIZE];
    struct stat status;
    const bool exists = stat(path, &status) == 0, is_dir = exists && S_ISDIR(status.st_mode);
    if (!is_dir && !tb_history_of_file(path, dir, log)) {
        const tb_verify_result_t result = tb_verify_lone_file(path, &run->options);
        if (!exists && !run->is_json) /* A replica may never have made its history.dir. */
            tb_screen_note(DATABASE_ADVICE);
        return result;
    }
    tb_err_t err;
    tb_reader_t *reader = tb_reader_open_dir(is_dir ? path : dir, &err);
    run->options.allows_extract = true;
    return reader ? verify_history(run, reader, is_dir ? NULL : log) : fail(run, &err);
}

static tb_verify_result_t verify_conf(run_t *run, const char *conf_path) {
    tb_err_t err;
    tb_reader_t *reader = tb_reader_open_conf_file(conf_path, &err);
    return reader ? verify_history(run, reader, NULL) : fail(run, &err);
}

static int run_one(run_t *run, tb_verify_result_t (*verify)(run_t *, const char *),
                   const char *path) {
    run->findings.len = 0;
    tb_json_open_array(&run->findings, NULL);
    const tb_verify_result_t result = verify(run, path);
    if (run->is_json)
        print_json(run, path, &result);
    return result.problems > 0;
}

static int run_all(run_t *run, int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam verify [--key FILE] [--checkpoint FILE] [--json] {-c FILE | PATH...}\n"
        "Checks a log, a history directory or a tar archive (- is stdin) against its checkpoints.\n"
        "  -c FILE              check the history of the controller that has this file\n"
        "  --key FILE           check the signatures with this public key; may be repeated\n"
        "  --checkpoint FILE    the history must have the checkpoints that were kept in FILE\n"
        "  --json               print one line of JSON for each PATH\n";
    static const struct option options[] = {{"key", required_argument, NULL, 'k'},
                                            {"checkpoint", required_argument, NULL, 'p'},
                                            {"json", no_argument, NULL, 'j'},
                                            {"help", no_argument, NULL, 'h'},
                                            {0}};
    const char *conf_path = NULL;
    tb_err_t err;
    for (int option; (option = getopt_long(argc, argv, "c:h", options, NULL)) != -1;) {
        if (option == 'c')
            conf_path = optarg;
        else if (option == 'j')
            run->is_json = true;
        else if (option != 'k' && option != 'p')
            return tb_screen_usage(usage, option == 'h');
        else if (option == 'k' ? !add_key(run, optarg, &err) : !add_kept(run, optarg, &err))
            return tb_screen_fail(&err);
    }
    if ((conf_path != NULL) == (optind < argc))
        return tb_screen_usage(usage, false);
    int status = conf_path ? run_one(run, verify_conf, conf_path) : 0;
    while (optind < argc)
        status |= run_one(run, verify_path, argv[optind++]);
    return status;
}

static void on_problem(void *run, const tb_finding_t *finding) {
    if (finding->level == TB_FINDING_PROBLEM)
        on_finding(run, finding);
}

static bool is_exported(void *run, const char *log) {
    return tb_export_wants_log(((const run_t *)run)->export, log);
}

bool tb_verify_exported(const tb_reader_t *history, const tb_export_t *export) {
    run_t run = {.history = history, .export = export};
    run.options = (tb_verify_options_t){.wants_log = is_exported,
                                        .write_checkpoint = write_checkpoint,
                                        .found = on_problem,
                                        .ctx = &run};
    return tb_verify(history, &run.options).problems == 0;
}

bool tb_verify_archive(const tb_reader_t *archive, const char *key_path) {
    run_t run = {
        .options = {.keys = run.keys, .allows_extract = true, .found = on_problem, .ctx = &run}};
    tb_err_t err;
    if (key_path && !add_key(&run, key_path, &err))
        return fail(&run, &err).problems == 0;
    const bool is_sound = tb_verify(archive, &run.options).problems == 0;
    tb_signing_key_free(run.keys[0]);
    return is_sound;
}

int tb_verify_main(int argc, char **argv) {
    run_t run = {.pool = tb_pool_new(), .kept = tb_alloc(KEPT_MAX * sizeof *run.kept)};
    run.options = (tb_verify_options_t){.keys = run.keys,
                                        .kept = run.kept,
                                        .write_checkpoint = write_checkpoint,
                                        .found = on_finding,
                                        .ctx = &run};
    const int status = run_all(&run, argc, argv);
    for (size_t i = 0; i < run.options.key_count; i++)
        tb_signing_key_free(run.keys[i]);
    tb_buf_free(&run.findings);
    tb_pool_free(run.pool);
    free(run.kept);
    return status;
}
