#include "store/postgres/eraser.h"

#include "history/files.h"
#include "store/inbox_erasure.h"
#include "store/postgres/checkpoint_list.h"
#include "store/postgres/detached_logs.h"
#include "store/postgres/inbox_table.h"
#include "store/protocol.h"
#include "store/repair.h"

#include <poll.h>
#include <stdio.h>

#define POLL_INTERVAL 10 /* Milliseconds. */
#define RESUME_WAIT (5 * TB_SECOND)
#define TRIES 8

static bool ask(tb_pg_t *pg, const tb_pg_statement_t *statement, const tb_pg_params_t *params,
                bool *answer, tb_err_t *err) {
    PGresult *result = tb_pg_run(pg, statement, params, err);
    if (!result)
        return false;
    *answer = tb_pg_bool(result, 0, 0);
    PQclear(result);
    return true;
}

/* ---- The lines of the inbox that were set aside. Only an import brings any. ---- */

typedef struct {
    tb_pg_t *pg;
    const char *conversation;
    bool has_failed;
    tb_err_t *err;
} search_t;

static bool log_has(void *ctx, tb_str_t text) {
    static const tb_pg_statement_t statement = {
        "SELECT EXISTS (SELECT FROM lines WHERE log = (SELECT id FROM logs WHERE name = $1)"
        " AND position($2 IN bytes) > 0)",
        TB_PG_LONG_TIME_LIMIT};
    search_t *search = ctx;
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(search->conversation));
    tb_pg_add_bytes(&params, text);
    bool has = false;
    search->has_failed =
        search->has_failed || !ask(search->pg, &statement, &params, &has, search->err);
    return has;
}

/* Clears `is_done` if another erasure has changed the file meanwhile. */
static bool clean_file(tb_pg_t *pg, tb_str_t name, tb_str_t bytes,
                       const tb_erasure_target_t *targets, size_t count, bool *is_done,
                       tb_err_t *err) {
    static const tb_pg_statement_t replace = {"SELECT replace_file($1, $2, $3)",
                                              TB_PG_LONG_TIME_LIMIT};
    search_t search = {pg, .err = err};
    tb_buf_t kept = {0};
    tb_buf_add(&kept, bytes);
    for (size_t i = 0; i < count; i++) {
        search.conversation = targets[i].id;
        tb_inbox_erasure_cut(&(tb_inbox_erasure_t){.conversation = targets[i].id,
                                                   .log_has = log_has,
                                                   .ctx = &search},
                             &kept);
    }
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, name);
    tb_pg_add_bytes(&params, bytes);
    tb_pg_add_bytes(&params, tb_buf_str(&kept));
    const bool ok =
        !search.has_failed && (kept.len == bytes.len || ask(pg, &replace, &params, is_done, err));
    tb_buf_free(&kept);
    return ok;
}

static bool clean_set_aside(tb_pg_t *pg, const tb_erasure_target_t *targets, size_t count,
                            bool *is_done, tb_err_t *err) {
    static const tb_pg_statement_t read = {
        "SELECT name, string_agg(bytes, '' ORDER BY position) FROM files WHERE name IN "
        "('" TB_INBOX_FILE TB_TORN_SUFFIX "', '" TB_INBOX_FILE TB_DAMAGED_SUFFIX "') GROUP BY name",
        TB_PG_LONG_TIME_LIMIT};
    PGresult *files = tb_pg_run(pg, &read, NULL, err);
    bool ok = files != NULL;
    *is_done = true;
    for (int row = 0; ok && *is_done && row < PQntuples(files); row++)
        ok = clean_file(pg, tb_pg_str(files, row, 0), tb_pg_str(files, row, 1), targets, count,
                        is_done, err);
    PQclear(files);
    return ok;
}

/* ---- The statement ---- */

static void add_remains(tb_pg_array_t *files, const char *conversation) {
    static const char *const logs[] = {"", TB_ROUTER_SUFFIX};
    static const char *const suffixes[] = {TB_TORN_SUFFIX, TB_DAMAGED_SUFFIX};
    for (size_t i = 0; i < TB_COUNT(logs) * TB_COUNT(suffixes); i++) {
        char log[TB_LOG_NAME_SIZE], path[TB_FILE_PATH_SIZE], name[PATH_MAX];
        snprintf(log, sizeof log, "%s%s", conversation, logs[i % TB_COUNT(logs)]);
        tb_file_of_log(path, log);
        snprintf(name, sizeof name, "%s%s", path, suffixes[i / TB_COUNT(logs)]);
        tb_pg_array_add_text(files, tb_str(name));
    }
}

/* Each conversation's main log gets an entry, and its router's if it has had one. */
static bool plan_entries(tb_pg_t *pg, tb_pg_array_t *conversations, tb_pg_array_t *logs,
                         tb_buf_t *entries, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT name || suffix FROM unnest($1) AS name,"
               " unnest(ARRAY['', '" TB_ROUTER_SUFFIX "']) AS suffix"
               " WHERE suffix = '' OR log_is_known(name || suffix) ORDER BY 1"};
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, conversations);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    if (!result)
        return false;
    for (int row = 0; row < PQntuples(result); row++) {
        tb_checkpoint_entry_t entry = {.event = TB_ENTRY_ERASED};
        tb_str_copy(entry.log, sizeof entry.log, tb_pg_str(result, row, 0));
        tb_buf_add(entries, TB_BYTES_OF(entry));
        tb_pg_array_add_text(logs, tb_str(entry.log));
    }
    PQclear(result);
    return true;
}

static bool record(tb_pg_t *pg, const tb_signing_key_t *key, const tb_erasure_target_t *targets,
                   size_t count, tb_pg_array_t *versions, bool *is_done, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT erase_conversations($1, $2, $3, $4, $5)"};
    tb_pg_array_t conversations = {.type = TB_PG_TEXT}, logs = conversations, files = conversations;
    for (size_t i = 0; i < count; i++) {
        tb_pg_array_add_text(&conversations, tb_str(targets[i].id));
        add_remains(&files, targets[i].id);
    }
    tb_buf_t entries = {0};
    PGresult *result = NULL;
    if (plan_entries(pg, &conversations, &logs, &entries, err)) {
        tb_pg_params_t params = {0};
        tb_pg_add_array(&params, &conversations);
        tb_pg_add_array(&params, versions);
        tb_pg_add_array(&params, &logs);
        tb_pg_add_array(&params, &files);
        result = tb_pg_checkpoints_record(pg, key, (const tb_checkpoint_entry_t *)entries.data,
                                          logs.count, &statement, &params, err);
    }
    const bool ok = result != NULL;
    *is_done = ok && tb_pg_bool(result, 0, 0);
    PQclear(result);
    tb_buf_free(&entries);
    tb_pg_array_free(&conversations);
    tb_pg_array_free(&logs);
    tb_pg_array_free(&files);
    return ok;
}

bool tb_pg_erase_rows(tb_pg_t *pg, const tb_signing_key_t *key, const tb_erasure_target_t *targets,
                      size_t count, tb_pg_array_t *versions, bool *is_done, tb_err_t *err) {
    return clean_set_aside(pg, targets, count, is_done, err) &&
           (!*is_done || record(pg, key, targets, count, versions, is_done, err));
}

/* ---- The operator's command ---- */

typedef struct {
    const tb_pg_command_t *command;
    tb_erasure_target_t target;
    int64_t id;
    tb_ms_t time_limit; /* For the replicas to stop the conversation's work. */
} erasure_t;

static bool begin(erasure_t *erasure, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT begin_erasure($1, $2)"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(erasure->target.id));
    tb_pg_add_int(&params, erasure->time_limit + TB_STORE_REPLY_LIMIT);
    PGresult *result = tb_pg_run(erasure->command->pg, &statement, &params, err);
    if (!result)
        return false;
    erasure->id = tb_pg_int(result, 0, 0);
    PQclear(result);
    return true;
}

/* Runs `statement`, which takes the erasure's id, until it gives true or the time is up. */
static bool wait_for(const erasure_t *erasure, const tb_pg_statement_t *statement, tb_ms_t limit,
                     bool *is_true, tb_err_t *err) {
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, erasure->id);
    const tb_ms_t deadline = tb_clock_now() + limit;
    bool ok;
    while ((ok = ask(erasure->command->pg, statement, &params, is_true, err)) && !*is_true &&
           tb_clock_now() < deadline)
        poll(NULL, 0, POLL_INTERVAL);
    return ok;
}

static bool stop_work(const erasure_t *erasure, tb_err_t *err) {
    static const tb_pg_statement_t all_have_paused = {
        .sql = "SELECT NOT EXISTS (SELECT FROM sessions WHERE session_is_alive(id) AND id NOT IN"
               " (SELECT session FROM erasure_pauses WHERE erasure = $1))"};
    bool is_stopped;
    return wait_for(erasure, &all_have_paused, erasure->time_limit, &is_stopped, err) &&
           (is_stopped || tb_fail(err, "a replica has not stopped the conversation's work in time, "
                                       "so its log is unchanged; see the replicas' process logs, "
                                       "and run this again"));
}

/* The checkpoints are searched last, since that reads them all. */
static bool check_exists(const erasure_t *erasure, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "SELECT CASE WHEN log_is_known($1) OR log_is_known($1 || '" TB_ROUTER_SUFFIX "')"
        " OR EXISTS (SELECT FROM files WHERE name = ANY ($2))"
        " OR EXISTS (SELECT FROM detached_logs WHERE conversation = $1)"
        " OR EXISTS (SELECT FROM erasure_pauses WHERE erasure = $3 AND was_in_use) THEN true"
        " ELSE EXISTS (SELECT FROM checkpoints"
        "  WHERE position(convert_to('\"log\":\"' || $1 || '\"', 'UTF8') IN bytes) > 0) END",
        TB_PG_LONG_TIME_LIMIT};
    tb_pg_t *pg = erasure->command->pg;
    tb_pg_array_t files = {.type = TB_PG_TEXT};
    add_remains(&files, erasure->target.id);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(erasure->target.id));
    tb_pg_add_array(&params, &files);
    tb_pg_add_int(&params, erasure->id);
    bool exists = false;
    const bool ok = tb_pg_inbox_find_waiting(pg, erasure->target.id, &exists, err) &&
                    (exists || ask(pg, &statement, &params, &exists, err));
    tb_pg_array_free(&files);
    return ok && (exists || tb_fail(err, "it has never existed; check its name and its client"));
}

/* The replica that runs the inbox has dropped what waits, unless none runs or it has just died. */
static bool erase_stopped(const erasure_t *erasure, tb_err_t *err) {
    const tb_pg_command_t *command = erasure->command;
    tb_pg_array_t no_versions = {.type = TB_PG_TEXT};
    bool ok = tb_pg_inbox_drop_waiting(command->pg, erasure->target.id, err), is_done = false;
    for (int tries = 0; ok && !is_done && tries < TRIES; tries++)
        ok = tb_pg_erase_rows(command->pg, command->key, &erasure->target, 1, &no_versions,
                              &is_done, err);
    tb_pg_array_free(&no_versions);
    return ok && (is_done || tb_fail(err, "other commands keep changing it; run this again"));
}

/* It waits so that a turn which follows the command is not refused. Replicas also take turns again
 * once the command's connection has ended, so a failure here does no harm. */
static void resume_work(const erasure_t *erasure) {
    static const tb_pg_statement_t end = {.sql = "SELECT end_erasure($1)"};
    static const tb_pg_statement_t all_have_resumed = {
        .sql = "SELECT NOT EXISTS (SELECT FROM erasure_pauses"
               " WHERE erasure = $1 AND session_is_alive(session))"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, erasure->id);
    tb_err_t ignored;
    if (tb_pg_do(erasure->command->pg, &end, &params, &ignored))
        wait_for(erasure, &all_have_resumed, RESUME_WAIT, &(bool){false}, &ignored);
}

bool tb_pg_erase(const tb_pg_command_t *command, const char *conversation, tb_err_t *err) {
    erasure_t erasure = {command, .time_limit = command->conf->history.postgres_timeout +
                                                TB_STORE_REPLY_LIMIT};
    tb_str_copy(erasure.target.id, sizeof erasure.target.id, tb_str(conversation));
    if (!begin(&erasure, err))
        return false;
    const bool ok =
        stop_work(&erasure, err) && check_exists(&erasure, err) && erase_stopped(&erasure, err);
    resume_work(&erasure);
    return ok &&
           (tb_pg_detached_logs_delete(command->pg, err) ||
            tb_fail(err, "%s; the erasure has begun, so run this again to finish it", err->text));
}
